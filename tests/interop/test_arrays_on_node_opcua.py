"""Arrays, Sign and browsing, against a server that shares no code with our client."""

import asyncio
import json
import shutil

import pytest
from asyncua import ua

from controller.config.load import load_plant
from controller.link.opcua import browse
from controller.link.ports import Move
from tests.interop.test_node_opcua import PASSWORD, identity, node
from tests.link.test_link import linked
from tests.support.configs import steadyloop
from tests.support.service import free_port

pytestmark = pytest.mark.tier2

CONFIG = """
[station]
security = "none"

[plant.plc]
endpoint = "opc.tcp://127.0.0.1:{port}"
security = "sign"
namespace = "urn:example:plc"
user = "apc"
password_file = "plc.password"
timeout = "20 s"

[loop.a]
period = "1 s"
cv.y = {{ tag = "Requests[6]", range = [0, 100] }}
mv.u = {{ tag = "i=7[2]", limits = [0, 100] }}
"""


async def test_elements_are_read_and_written_over_a_signed_channel(tmp_path, monkeypatch):
    monkeypatch.setattr(browse, "PAGE", 3)
    (config := tmp_path / "plc.toml").write_text(CONFIG.format(port=(port := free_port())))
    (tmp_path / "plc.password").write_text(PASSWORD)
    with node("plant.js", tmp_path / "plc", port, identity(tmp_path), PLC_PASSWORD=PASSWORD) as ask:
        shutil.copy(ask()["certificate"], tmp_path / "pki/trusted")
        async with linked(load_plant(config, None)) as link:
            assert link.driver.client.security_policy.Mode is ua.MessageSecurityMode.Sign
            assert not link.driver.warning  # the password went encrypted
            read = await link.read(["Requests[4]", "Requests[1]", "i=7[2]", "Requests[6]"])
            assert [reading.value for reading in read.values()][:3] == [40, 10, 3]
            assert read["Requests[6]"].status == "BadIndexRangeNoData"
            values = {"Requests[1]": 1.5, "Requests[2]": 2.5, "Requests[4]": 4.5, "i=7[0]": -6.7}
            outcomes = await link.write([Move(*pair) for pair in values.items()])
            assert {outcome.status for outcome in outcomes.values()} == {"Good"}
        checked = await asyncio.to_thread(steadyloop, "check", config, "--online")
        listed = await asyncio.to_thread(steadyloop, "browse", config, "--json")
    assert checked.code == 2
    assert "Requests has elements 0 to 5" in checked.err
    found = {tag["tag"]: tag for tag in json.loads(listed.out)["tags"]}
    assert found["Requests"]["value"] == [0, 1.5, 2.5, 30, 4.5, 50]
    counts = found["nsu=urn:example:plc;i=7"]
    assert (counts["type"], counts["value"], counts["path"]) == ("Int16[3]", [-7, 2, 3], "Int16s")
    assert len(found) == 8
