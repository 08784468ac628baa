"""The search for the best mixture: starts, moves and the choice of K."""
