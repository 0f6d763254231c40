"""What a valid configuration leaves at risk: frozen values, and certificates that run out."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from cryptography import x509

from controller.config.settings import Config, LoopConfig, StationSettings
from controller.security import trust
from controller.security.certificates import expiry_warning


def unguarded(config: Config, loops: Iterable[LoopConfig]) -> Iterator[str]:
    """A warning for each plant with loops that would not notice if all their values froze."""
    names: dict[str, list[str]] = {}
    for loop in loops:
        plant, cvs = config.plants[loop.tags.plant], loop.loop.spec.cvs
        read = [s for cv in cvs for s in (cv.calculation.inputs if cv.calculation else [cv])]
        checked = any(s.frozen_ticks or s.stale_ticks or s.update_ticks for s in read)
        if not (checked or plant.plant_heartbeat or plant.lock_step):
            names.setdefault(plant.name, []).append(loop.name)
    for name, its in names.items():
        shown = ", ".join(its[:5]) + (f" and {len(its) - 5} more" if len(its) > 5 else "")
        yield (
            f"loop {shown}: nothing guards against frozen values, on which auto would run an MV "
            f"to its limit; set plant.{name}.plant_heartbeat, or a CV's frozen_after"
            + ("" if config.plants[name].is_modbus else " or stale_after")
        )


def station_certificate(station: StationSettings) -> Path | None:
    """The file, if the station serves with it."""
    in_use = station.secure or (station.console or "").startswith("https:")
    return station.certificate if in_use else None


def certificates_in_use(config: Config) -> dict[Path, list[x509.Certificate]]:
    """By file: the service's own, and those that it trusts."""
    station, standby = config.station, config.standby
    places = {station_certificate(station), station.trusted if station.secure else None}
    for plant in config.plants.values():
        places |= {plant.certificate, plant.trusted} if plant.secure else set()
    places |= {standby.authority, standby.certificate} if standby else set()
    found = (trust.listed(place) for place in sorted(filter(None, places)))
    return {path: held for files in found for path, held in files.items()}


def expiring(files: dict[Path, list[x509.Certificate]]) -> dict[str, str]:
    """By file, a warning for those that have expired or soon will."""
    return {
        str(path): f"{path}: {warning}; replace it, or remove it if it is no longer used"
        for path, held in files.items()
        if (warning := expiry_warning(min(held, key=lambda each: each.not_valid_after_utc)))
    }
