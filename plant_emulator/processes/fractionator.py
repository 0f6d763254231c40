"""The Shell heavy oil fractionator: Prett and Morari, 1987. Its scaled signals rest at 0."""

from plant_emulator.plant import Plant, Process, Signal
from plant_emulator.processes.linear import TransferMatrix
from plant_emulator.transfer import parse_transfer

_MVS = "TopDraw", "SideDraw", "Duty"
_DVS = "MiddleReflux", "UpperReflux"
# From each MV and then each DV: the gain, and the dead time and the lag in minutes.
_MODEL = {
    "TopEnd": ((4.05, 27, 50), (1.77, 28, 60), (5.88, 27, 50), (1.2, 27, 45), (1.44, 27, 40)),
    "SideEnd": ((5.39, 18, 50), (5.72, 14, 60), (6.9, 15, 40), (1.52, 15, 25), (1.83, 15, 20)),
    "TopTemp": ((3.66, 2, 9), (1.65, 20, 30), (5.53, 2, 40), (1.16, 0, 11), (1.27, 0, 6)),
    "UpperTemp": ((5.92, 11, 12), (2.54, 12, 27), (8.1, 2, 20), (1.73, 0, 5), (1.79, 0, 19)),
    "SideTemp": ((4.13, 5, 8), (2.38, 7, 19), (6.23, 2, 10), (1.31, 0, 2), (1.26, 0, 22)),
    "MiddleTemp": ((4.06, 8, 13), (4.18, 4, 33), (6.53, 1, 9), (1.19, 0, 19), (1.17, 0, 24)),
    "Bottoms": ((4.38, 20, 33), (4.42, 22, 44), (7.2, 0, 19), (1.14, 0, 27), (1.26, 0, 32)),
}
_GAIN_UNCERTAINTY = {
    "TopEnd": (2.11, 0.39, 0.59, 0.12, 0.16),
    "SideEnd": (3.29, 0.57, 0.89, 0.13, 0.13),
    "TopTemp": (2.29, 0.35, 0.67, 0.08, 0.08),
    "UpperTemp": (2.34, 0.24, 0.32, 0.02, 0.04),
    "SideTemp": (1.71, 0.93, 0.3, 0.03, 0.02),
    "MiddleTemp": (2.39, 0.35, 0.72, 0.08, 0.01),
    "Bottoms": (3.11, 0.73, 1.33, 0.18, 0.18),
}
# The share of its uncertainty that is added to each input's gains, and the steps in the DVs.
CASES = {
    1: ((0, 0, 0, 0, 0), (0.5, 0.5)),
    2: ((-1, -1, -1, 1, 1), (-0.5, -0.5)),
    3: ((1, -1, 1, 1, 1), (-0.5, -0.5)),
    4: ((1, 1, 1, 1, 1), (-0.5, 0.5)),
    5: ((-1, 1, 0, 0, 0), (-0.5, -0.5)),
}
_NOMINAL = (0, 0, 0, 0, 0), (0.0, 0.0)


def fractionator(case: int | None = None) -> Plant:
    """In a case, the DVs step at time 0. With none, the plant is nominal and stays at rest."""
    shares, loads = CASES[case] if case else _NOMINAL
    rows = [
        [
            parse_transfer(f"{gain + share * error:.4f} exp(-{delay}s) / ({lag}s + 1)")
            for (gain, delay, lag), error, share in zip(
                channels, _GAIN_UNCERTAINTY[cv], shares, strict=True
            )
        ]
        for cv, channels in _MODEL.items()
    ]
    matrix = TransferMatrix(rows, 60.0, [0.0] * len(shares), [0.0] * len(rows))

    def loaded() -> Process:
        process = matrix()
        process.set_inputs(0.0, [0.0] * len(_MVS) + list(loads))
        return process

    return Plant(
        "Column",
        tuple(Signal(name, 0.0, noise=0.001) for name in _MODEL),
        tuple(Signal(name, 0.0, limits=(-0.5, 0.5)) for name in _MVS),
        tuple(Signal(name, load, limits=(-1, 1)) for name, load in zip(_DVS, loads, strict=True)),
        loaded,
        watchdog_s=6 * 60.0,
    )
