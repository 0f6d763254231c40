"""The configuration file, which the walk edits by the names of the operators' tags."""

import tomlkit

from tests.support.service import free_port

_MODELS = {
    "Y": {"U": "exp(-s) / (6s + 1)", "V": "0.2 exp(-2s) / (8s + 1)"},
    "Z": {"U": "0.3 exp(-2s) / (5s + 1)", "V": "-exp(-s) / (7s + 1)"},
    "F": {"W": "exp(-s) / (10s + 1)"},
}


class FiledLoop:
    """`values` are by tag, as the station should show them."""

    def __init__(self, name, cvs, mvs, law, start_in="manual", resume_within="0 s"):
        self.name, self.cvs, self.mvs = name, list(cvs), list(mvs)
        self._law, self._resume_within = law, resume_within
        self.values = {"RequestedMode": start_in, "Period": 1.0}
        for cv in cvs:
            self.values |= {f"{cv}.Setpoint": 50.0, f"{cv}.SetpointLow": 10.0}
            self.values |= {f"{cv}.SetpointHigh": 90.0}
        for mv in mvs:
            self.values |= {f"{mv}.LowLimit": 20.0, f"{mv}.HighLimit": 80.0, f"{mv}.MaxRate": 1.0}

    def table(self):
        values = self.values
        return {
            "period": f"{values['Period']} s",
            "start_in": values["RequestedMode"],
            "resume_within": self._resume_within,
            "cv": {cv: self._cv(cv) for cv in self.cvs},
            "mv": {mv: self._mv(mv) for mv in self.mvs},
            "model": {"time_unit": "s"} | {cv: _MODELS[cv] for cv in self.cvs},
            "law": {"type": self._law},
        }

    def _cv(self, cv):
        return {
            "tag": f"Rig.{cv}",
            "range": [-100, 200],
            "setpoint": self.values[f"{cv}.Setpoint"],
            "setpoint_limits": [self.values[f"{cv}.Setpoint{end}"] for end in ("Low", "High")],
        }

    def _mv(self, mv):
        return {
            "tag": f"Rig.{mv}",
            "readback": f"Rig.{mv}.Applied",
            "range": [0, 100],
            "limits": [self.values[f"{mv}.{end}Limit"] for end in ("Low", "High")],
            "max_rate": f"{self.values[f'{mv}.MaxRate']} per s",
            "optional": mv == "V",
        }


def text_of(loops, plant, etcd=None):
    """The station's server is never started: the walk writes to the station itself."""
    document = {
        "station": {"security": "none", "opcua": _STATION},
        "plant": {
            "rig": {
                "endpoint": plant,
                "security": "none",
                "namespace": "urn:steadyloop:emulator",
                "permissive": "Rig.Permissive",
            }
        },
        "loop": {loop.name: loop.table() for loop in loops},
    }
    if etcd:
        fence = {"tag": "Rig.Fence", "echo": "Rig.Fence.Echo", "mvs": ["Rig.U", "Rig.V", "Rig.W"]}
        hosts = {"a": {}, "b": {}}
        document["standby"] = {"etcd": [etcd], "host": hosts, "fence": {"rig": fence}}
    return tomlkit.dumps(document)


_STATION = f"opc.tcp://127.0.0.1:{free_port()}"
