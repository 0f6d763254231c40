"""Raises an alarm for each certificate that the service relies on, well before it expires."""

import asyncio
import time

from cryptography import x509

from controller.config.cautions import certificates_in_use, expiring, station_certificate
from controller.security import trust
from controller.security.certificates import expiry_warning
from controller.station.alarms import STATION
from controller.station.station import Station

KIND = "certificate"
READ_EVERY_S = 60.0


async def watch_certificates(station: Station) -> None:
    """Run as a task, from before the servers start."""
    own = station_certificate(station.settings)
    served = trust.listed(own).get(own, [])[:1] if own else []
    config, read_at = None, 0.0
    while True:
        if config is not station.config or time.monotonic() > read_at + READ_EVERY_S:
            config, read_at = station.config, time.monotonic()
            files = await asyncio.to_thread(certificates_in_use, config)
            warnings = expiring(files)
            on_file = {certificate for held in files.values() for certificate in held}
        holding = warnings | _of_plants(station, on_file)
        # The servers keep the certificate that they started with, whatever is in its file now.
        if served and (warning := expiry_warning(served[0])):
            holding[str(own)] = f"{own}: {warning}; replace it, and restart the service"
        station.alarms.conditions(STATION, (KIND,), [(KIND, *each) for each in holding.items()])
        await asyncio.sleep(1)


def _of_plants(station: Station, on_file: set[x509.Certificate]) -> dict[str, str]:
    """A server's certificate is in no file here if an authority issued it."""
    standing = {a.subject: a.message for a in station.alarms.listed(STATION) if a.active}
    warnings = {}
    for plant, link in station.links.items():
        subject = f"of plant {plant}"
        if link.certificate:
            certificate = x509.load_der_x509_certificate(link.certificate)
            if certificate not in on_file and (warning := expiry_warning(certificate)):
                warnings[subject] = f"plant {plant}: its server's {warning}; have it renewed"
        elif not link.up and subject in standing:  # no news of it
            warnings[subject] = standing[subject]
    return warnings
