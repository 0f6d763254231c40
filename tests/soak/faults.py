"""Every fault that the emulator offers, with what the service must do about it."""

from typing import NamedTuple


class Fault(NamedTuple):
    name: str
    tag: str
    value: object
    scans: int
    # "trip": the loop must leave auto and stay out. "ride": it must stay in. None: either is right.
    verdict: str | None
    says: str = ""  # in the reason for the trip
    shared: bool = False  # by all loops


def shared_faults(plant, rng):
    heartbeat = f"{plant.prefix}.Heartbeat.Fault.Freeze"
    return [
        Fault(
            "plant heartbeat stops", heartbeat, True, rng.randint(15, 30), "trip", "heartbeat", True
        ),
        Fault("slow replies", "Server.Fault.ReplyDelay", 0.02, 5, "ride", shared=True),
    ]


def every_fault(plant, rng):
    """One of each kind, on signals and for times that `rng` picks."""
    cv, mv = rng.choice(list(plant.cvs.values())), rng.choice(list(plant.mvs))
    rest, rate = plant.mvs[mv]
    step, period_s = rate * plant.period_s, plant.period_s

    def trips(name, tag, value, says):
        return Fault(name, tag, value, rng.randint(15, 30), "trip", says)

    def rides(name, tag, value, scans=None):
        return Fault(name, tag, value, scans or rng.randint(10, 50), "ride")

    def either(name, tag, value):
        return Fault(name, tag, value, rng.randint(10, 50), None)

    sensor, valve, prefix = f"{cv.tag}.Fault", f"{mv}.Fault", plant.prefix
    size = abs(rest) or 1.0  # of the MV
    drift = rng.uniform(-0.1, 0.1) * cv.tolerance * 60 / period_s

    def by_link(opcua, modbus):
        return modbus if plant.modbus else opcua

    faults = [
        trips(
            "bad status",
            f"{sensor}.Status",
            "BadSensorFailure",
            by_link("BadSensorFailure", "quality"),
        ),
        trips(
            "uncertain status",
            f"{sensor}.Status",
            "UncertainSubNormal",
            by_link("UncertainSubNormal", "quality"),
        ),
        trips("NaN", f"{sensor}.NaN", True, "not a finite number"),
        trips("frozen value", f"{sensor}.Freeze", True, "frozen"),
        trips("stale value", f"{sensor}.Stale", True, by_link("stale", "frozen")),
        trips("refused writes", f"{valve}.RefuseWrites", True, by_link("BadNotWritable", "write")),
        trips(
            "permissive off", f"{prefix}.RemoteSwitch", False, by_link("Permissive", "permissive")
        ),
        rides("brief bad status", f"{sensor}.Status", "BadCommunicationError", rng.randint(1, 3)),
        rides("brief NaN", f"{sensor}.NaN", True, rng.randint(1, 3)),
        rides("spike", f"{sensor}.Spike", rng.choice((-2, 2)) * cv.max_jump, 5),
        rides("spike out of range", f"{sensor}.Spike", 1000.0, 5),
        rides("drift", f"{sensor}.Drift", drift),
        rides("slow analyser", f"{sensor}.AnalyserPeriod", 3 * period_s),
        rides("analyser delay", f"{sensor}.AnalyserDelay", 2 * period_s),
        rides("stiction", f"{valve}.Stiction", rng.uniform(0.2, 2) * step),
        rides("backlash", f"{valve}.Backlash", rng.uniform(0.2, 1) * step),
        rides("coarse valve", f"{valve}.Quantisation", rng.uniform(0.2, 1) * step),
        rides("high clamp", f"{valve}.ClampHigh", rest - 0.05 * size),
        rides("low clamp", f"{valve}.ClampLow", rest + 0.05 * size),
        rides("gain change", f"{valve}.Gain", rng.choice((0.7, 1.3))),
        rides("input load", f"{mv}.Load", rng.uniform(-0.05, 0.05) * size),
        rides("output load", f"{cv.tag}.Load", rng.uniform(-0.3, 0.3) * cv.max_jump),
        # A reading that stands still for long enough is rightly taken for a frozen one.
        either("coarse sensor", f"{sensor}.Quantisation", cv.tolerance),
    ]
    if plant.disturbance:
        dv, dv_rest = plant.disturbance
        faults += [
            rides("disturbance", dv, dv_rest + rng.uniform(-0.1, 0.1) * (dv_rest or 1)),
            rides("bad disturbance sensor", f"{dv}.Fault.Status", "BadSensorFailure"),
        ]
    return faults
