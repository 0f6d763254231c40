"""The Shell heavy oil fractionator (Prett and Morari, 1987), read in seconds as in cases.py."""

from tests.support.cases import lag, model_of

# Gain, dead time and lag from u1, u2, u3, d1 and d2 to each of y1 to y7.
CHANNELS = [
    [(4.05, 27, 50), (1.77, 28, 60), (5.88, 27, 50), (1.2, 27, 45), (1.44, 27, 40)],
    [(5.39, 18, 50), (5.72, 14, 60), (6.9, 15, 40), (1.52, 15, 25), (1.83, 15, 20)],
    [(3.66, 2, 9), (1.65, 20, 30), (5.53, 2, 40), (1.16, 0, 11), (1.27, 0, 6)],
    [(5.92, 11, 12), (2.54, 12, 27), (8.1, 2, 20), (1.73, 0, 5), (1.79, 0, 19)],
    [(4.13, 5, 8), (2.38, 7, 19), (6.23, 2, 10), (1.31, 0, 2), (1.26, 0, 22)],
    [(4.06, 8, 13), (4.18, 4, 33), (6.53, 1, 9), (1.19, 0, 19), (1.17, 0, 24)],
    [(4.38, 20, 33), (4.42, 22, 44), (7.2, 0, 19), (1.14, 0, 27), (1.26, 0, 32)],
]
UNCERTAINTY = [
    [2.11, 0.39, 0.59, 0.12, 0.16],
    [3.29, 0.57, 0.89, 0.13, 0.13],
    [2.29, 0.35, 0.67, 0.08, 0.08],
    [2.34, 0.24, 0.32, 0.02, 0.04],
    [1.71, 0.93, 0.3, 0.03, 0.02],
    [2.39, 0.35, 0.72, 0.08, 0.01],
    [3.11, 0.73, 1.33, 0.18, 0.18],
]
# For each case: the share of its uncertainty that each input's gains have, then d1 and d2.
CASES = {
    1: ((0, 0, 0, 0, 0), (0.5, 0.5)),
    2: ((-1, -1, -1, 1, 1), (-0.5, -0.5)),
    3: ((1, -1, 1, 1, 1), (-0.5, -0.5)),
    4: ((1, 1, 1, 1, 1), (-0.5, 0.5)),
    5: ((-1, 1, 0, 0, 0), (-0.5, -0.5)),
}


def shell(case=1):
    """That case's plant. The first is the nominal model."""
    rows = [
        [
            lag(gain + share * error, time_constant, delay)
            for (gain, delay, time_constant), error, share in zip(*row, CASES[case][0], strict=True)
        ]
        for row in zip(CHANNELS, UNCERTAINTY, strict=True)
    ]
    return model_of([row[:3] for row in rows], [row[3:] for row in rows])
