"""The chosen numbers of guards, warnings and the systematic error. Most are set by judgement.

Those that are fitted are in factors.py; calibrate them again after a change to the last group.
"""

# Whether a signed bath overshoots. What passes is of the size of the solvers' own tolerances.
PROBABILITY = 1e-4  # outside [0, 1]
MAGNETISATION = 1e-3  # against the field
ROUNDED_RESPONSE = 1e-10  # a χ that is zero but for rounding, in units of 1/Γ
SPECTRUM = 1e-3  # of A's peak; or Im Σ |G|, which is the relative change that it makes in G
SPECTRUM_IN_CURRENTS = 5e-3  # the same, if only currents are asked for
NOISE = 1e-3  # of a negative noise itself; it bounds the excess where the noise has no error
GROWTH = 1e-6  # the rate of a mode, in widths of a level
HARMLESS = 3.0  # an overshoot up to this many times what passes only widens the error bars
USELESS = 100.0  # and with one beyond this, positive baths do better

# Whether baths resolve the Fermi edge.
EDGE_REACH = 2  # finest features of the fit; a bath's temperature is read that near to an edge
WARMER_THAN_LEADS = 1.5  # a bath is too warm above this many times the leads' temperature,
WARMER_THAN_FEATURE = 0.5  # if it is also above this part of the finest feature
BIAS_PER_FEATURE = 4  # a bias leaves no Kondo peak that is narrower by more than this factor
DISTANCE_PER_FEATURE = 3  # the same for a level, and its distance from the edges
FAR_LOWER = 100  # a feature that is this many times below the leads' T is not quoted
UNRESOLVED = 2.5  # times the finest scale of the problem; a signed bath is then too coarse

# Whether the problem suits baths, and the default tolerance.
DIP = 0.5  # the depth of Γ at the Fermi edges, below which the ripples of a bath matter
HUGE_INTERACTION = 200.0  # U in widths of a level
BOUND_WEIGHT = 0.02  # of an orbital, outside the bands
OUTSIDE_BAND = 1e-6  # of the largest Γ; where Γ is smaller, the band has ended
LIKELY = 0.05  # the probability from which a stand-in's level counts
SUITED_WIDTHS = (0.03, 30)  # of a level: within about a factor 30 of the unit of energy

# Whether a result fails a check. Each allows so many standard errors, and a part of the result.
NEGATIVE_ERRORS, NEGATIVE_PART = 5, 0.01  # for A < 0 with positive baths; a part of its peak
SUM_RULE_ERRORS, SUM_RULE_PART = 4, 0.05
THEOREM_ERRORS = 3  # for the fluctuation-dissipation theorem
CONTACT_ERRORS, CONTACT_PART = 5, 0.01  # the integral leaves out the far tails

# The rule of the systematic error.
LEAST_DEPTH = 0.1  # so that a gap magnifies a misfit at most tenfold
FORBIDDING = 8.0  # the U that a huge one counts as, over the distance of its level; with a margin
RIVALS = (4, 2, 0.5)  # the weights of T_K, T and the bias against the splitting of a moment
FREQUENCY_PARTS = 50  # an error spreads to either side, over one of so many parts of the grid
SPREAD_IN_FREQUENCY, SPREAD_IN_TIME = 0.7, 0.5  # the part of it that spreads
# A susceptibility is a derivative at the Fermi edge, so the misfit counts this many times more for
# it. That covered 32 dots with 3 to 5 sites, against NRG and Bethe's ansatz.
RESPONSE = 7.0
MOST_TIMES = 200  # at which a stand-in's miss in G(t) is found; the rest is interpolated
