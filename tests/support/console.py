"""A service with a console, on a plant that keeps in step with it."""

from contextlib import contextmanager

from controller.security import certificates
from controller.security.users import Role, Users
from tests.support.emulator import unhurried_plant
from tests.support.service import service

PASSWORD = "correct hörse"
MARKUP = "<img src=x>"

_STATIONS = {
    False: 'console = "http://127.0.0.1:1"\nsecurity = "none"',
    True: 'console = "https://127.0.0.1:1"\nsecurity = "sign-and-encrypt"',
}
_PLANT = """
[plant.rig]
endpoint = "{endpoint}"
security = "none"
namespace = "urn:steadyloop:emulator"
timeout = "30 s"
clock = "plant"
"""
_LOOP = """
[loop.{name}]
period = "250 ms"
start_in = "auto"
cv.Y = {{ tag = "Plant{n}.Y", unit = "{unit}", range = [0, 100], setpoint_limits = [20, 80] }}
mv.U = {{ tag = "Plant{n}.U", readback = "Plant{n}.U.Applied", unit = "%", limits = [0, 100] }}
model = {{ time_unit = "s", Y.U = "exp(-1s) / (4s + 1)" }}
law = {{ type = "imc", filter_time = "1 s" }}
"""
# The loop of the n-th name controls Plant<n>. Each test that changes something has its own.
LOOPS = ("level", "flow", "pressure", "heat")


def station_text(folder, endpoint, secure):
    """A file's station, and its plant "rig". If secure, each role has a user of its own name."""
    if secure:
        certificates.create(folder / "pki", "station", hosts=["station.example"])
        (folder / "pki" / "trusted").mkdir(exist_ok=True)
        for role in Role:
            Users(folder / "users.toml").add(role.value, role, PASSWORD)
    return f"[station]\n{_STATIONS[secure]}\n" + _PLANT.format(endpoint=endpoint)


@contextmanager
def console_service(folder, secure=False):
    """Yields the emulator and the service."""
    with unhurried_plant("--noise", 0, "--copies", len(LOOPS)) as plant:
        text = station_text(folder, plant.endpoint, secure)
        for n, name in enumerate(LOOPS, 1):
            text += _LOOP.format(name=name, n=n, unit=MARKUP if name == "heat" else "%")
        with service(folder, text) as running:
            yield plant, running
