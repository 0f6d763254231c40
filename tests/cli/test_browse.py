import json
import tomllib
import uuid

import pytest
from asyncua import ua

from controller.cli.browse import _spelled
from controller.config import values
from controller.link.opcua.nodes import node_id, tag_of
from tests.support.configs import steadyloop
from tests.support.emulator import NAMESPACE, emulator
from tests.support.service import free_port


@pytest.fixture(scope="module")
def plant():
    modbus = free_port()
    with emulator("wood-berry", "--lock-step", "--noise", 0, "--modbus", modbus) as running:
        yield running.endpoint, f"modbus://127.0.0.1:{modbus}"


def rows(outcome):
    assert outcome.code == 0, outcome.err
    return {line.split()[0]: line.split()[1:] for line in outcome.out.splitlines() if line}


def test_tags_are_listed_with_type_value_and_access(plant):
    found = rows(steadyloop("browse", plant[0]))
    assert found["namespace"] == ["=", f'"{NAMESPACE}"']
    assert found["Column.xD"] == ["Double", "96.25", "read"]
    assert found["Column.Reflux"] == ["Double", "1.95", "read-write"]
    assert found["Column.RemoteSwitch"] == ["Boolean", "true", "read-write"]
    assert found["Column.Fence.Echo"][0] == "Double[4]"
    assert not any("EURange" in tag or "ServerStatus" in tag for tag in found)


def test_a_pattern_and_a_limit_narrow_the_list_of_a_configurations_plant(plant, tmp_path):
    (path := tmp_path / "new.toml").write_text(
        f'[plant.column]\nendpoint = "{plant[0]}"\nsecurity = "none"\nnamespace = "urn:other"'
    )
    listing = json.loads(steadyloop("browse", path, "*column.X?", "--json").out)
    assert [(tag["tag"], tag["value"]) for tag in listing["tags"]] == [
        (f"nsu={NAMESPACE};s=Column.xB", 0.5),
        (f"nsu={NAMESPACE};s=Column.xD", 96.25),
    ]
    assert "more tags match" in steadyloop("browse", path, "reflux", "--limit", 1).err


def test_an_element_finds_its_array(plant):
    assert rows(steadyloop("browse", plant[0], "Arrays.xD[0]"))["Arrays.xD"][0] == "Double[1]"


def test_modbus_addresses_are_shown_under_each_type(plant):
    found = rows(steadyloop("browse", plant[1], "input:65519-65521"))
    # The emulator's signature there is 0x53544C50.
    assert found["input:65520"][:2] == [str(0x5354)] * 2
    assert found["input:65520"][4:] == [str(0x53544C50), str(0x4C505354)]
    assert found["input:65519"][0].startswith("Bad")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["modbus://127.0.0.1:1"], "no list of its tags"),
        (["modbus://127.0.0.1:1", "holding:9-3"], "rising addresses"),
        (["modbus://127.0.0.1:1", "coil:0", "--user", "x"], "Modbus has no security"),
        (["127.0.0.1"], 'write it like "opc.tcp://'),
        (["opc.tcp://127.0.0.1:1", "--security", "sign"], "needs --certificate"),
        (["absent.toml"], "absent.toml"),
    ],
)
def test_bad_arguments_get_the_fix(arguments, words):
    outcome = steadyloop("browse", *arguments)
    assert outcome.code == 2
    assert words in outcome.err


def test_a_server_that_is_not_there_is_named():
    outcome = steadyloop("browse", endpoint := f"opc.tcp://127.0.0.1:{free_port()}")
    assert outcome.code == 1
    assert f"cannot use {endpoint}: the connection was refused" in outcome.err


@pytest.mark.parametrize("index", [1, 2, 3])
@pytest.mark.parametrize(
    "name",
    ["a.b", '"DB1"."x"', "it's \\", "i=5", "NS = 2", "a;b\x1b", 7, b"\0\xff", uuid.UUID(int=9)],
)
def test_every_spelling_leads_back_to_its_node(name, index):
    namespaces, node = ["standard", "urn:ours", "urn:a;b"], ua.NodeId(name, index)
    tag = tag_of(node, "urn:ours", namespaces)
    assert node_id(tag, "urn:ours", namespaces) == node
    assert values.is_node_id(tag) or tag == name
    shown = _spelled(tag)
    assert tomllib.loads("tag = " + (f'"{shown}"' if shown == tag else shown)) == {"tag": tag}
    assert shown.isprintable()
