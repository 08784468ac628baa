"""The search for the best mixture: EM, starts, moves and the choice of K."""
