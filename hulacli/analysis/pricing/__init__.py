"""The prices that maximise expected profit, for one seller or in a Nash equilibrium."""
