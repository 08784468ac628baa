"""Expectation-maximisation: the loop, the E-step over rows, and the parts of a mixture."""

from ghmm._em.e_step import IndependentRows, Sample, Source, first_rows
from ghmm._em.gaussians import Clusters, Moments, Totals, VarianceFloors
from ghmm._em.loop import EM, Run
from ghmm._em.mixture import EMPTY, ComponentModel, LabelCounts, MixingWeights, Mixture, Statistics
from ghmm._em.mixture import bic_price
from ghmm._em.screen import REACH, SCREEN_ARRAYS, Screen, read_screen, set_aside
from ghmm._em.tails import Distances, Tails, first_tails, read_tails, variance_ratio, with_tails
