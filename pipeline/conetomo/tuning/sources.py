"""The constants of the search for point sources, with their reasons."""

# The significance in σ, allowing for the search, from which on a source is listed. One run of
# background in 740 then gives a false one.
THRESHOLD = 3.0
MOST_SOURCES = 30
# The most peaks of the rough map that are fitted in each round, if they reach this fraction of the
# highest.
CANDIDATES = 5
RIVAL = 0.4
# Refitting the other sources seldom raises a new one's test statistic by more than this factor.
REFIT_GAIN = 1.5
# No camera's response is known so well that a source could be told from another's stray events if
# it has less than this fraction of the events of that one.
FAINTEST = 0.02
# During the search, a source has a size if that gains this test statistic. The list gives a size
# that is as significant, and whose σ exceeds this fraction of the ARM's FWHM. A smaller one is as
# likely to be an error of the response.
SIZE_STATISTIC = 12.0
LEAST_SIZE = 0.2
# The background counts as uneven if its patches gain this test statistic, and hold more than this
# fraction of the sources' events. Fewer may be the stray events of those.
UNEVEN_STATISTIC = 30.0
STRAY = 0.12
# A source whose σ spans more radians than this counts as background. That is a FWHM of 30°.
DIFFUSE = 0.22
