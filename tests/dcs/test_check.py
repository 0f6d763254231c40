"""What `check` and `check --online` say of the maps."""

import pytest
from click.testing import CliRunner

from controller.cli.check import command
from controller.config.load import load
from controller.errors import InputError
from controller.link.link import LinkDown
from controller.link.survey import survey
from controller.station.faceplate_check import expected_of, unguarded_zeros
from tests.dcs.rig import ONE_WAY, text
from tests.support.station import rig


def written(folder, taken="", shown=""):
    maps = f"[loop.flow.from_plant]\n{taken}\n[loop.flow.to_plant]\n{shown}\n"
    (path := folder / "service.toml").write_text(text(maps))
    return path


@pytest.mark.parametrize(
    ("taken", "shown", "said"),
    [
        ('"y.Setpont" = "A"', "", r'did you mean "y.Setpoint"\? \(line \d+\)'),
        ('"flow.y.Setpoint" = "A"', "", "leave out the loop's name"),
        ('Mode = "A"', "", "read-only; map RequestedMode"),
        ('u.HighLimit = "A"', "", 'add role = "engineer" to this table, or give the signal outer'),
        ('role = "engineer"\nPlantTest.Start = "A"', "", "takes text"),
        ('role = "viewer"', "", "from_plant.role"),
        ("", 'role = "operator"', "move this to from_plant"),
        ("y.Setpoint = 5", "", "from_plant.y.Setpoint: must be text"),
        ('y.Setpoint = { tag = "A", scal = 1 }', "", "did you mean scale"),
        ('y.Setpoint = "A"\n"y.Setpoint" = "B"', "", "mapped twice"),
        ("", 'Mode = { tag = "A", scale = { raw = [0, 1], to = [0, 2] } }', "has a scale"),
        ("", '"y.Value" = "flow.U"', "same tag as in loop.flow.mv.u.tag"),
        ("", 'Mode = "nsu=urn:steadyloop:emulator;s=Permit"', "loop.flow.permissive"),
        ("", 'Mode = "A"\nScans = "A"', "same tag as in loop.flow.to_plant"),
        ('y.Setpoint = "flow.U"', "", "same tag as in loop.flow.mv.u.tag"),
        ('RequestedMode = "A"', 'Mode = "A"', "same tag as in loop.flow.to_plant.Mode"),
        (
            'y.Setpoint = "A"',
            'y.Setpoint = { tag = "A", scale = { raw = [0, 1], to = [0, 2] } }',
            "the same scale",
        ),
    ],
)
def test_a_wrong_map_is_refused_with_the_fix(tmp_path, taken, shown, said):
    with pytest.raises(InputError, match=said):
        expected_of(load(written(tmp_path, taken, shown)))


async def test_check_and_reload_refuse_what_a_start_would(tmp_path):
    async with rig(tmp_path, text(ONE_WAY)) as r:
        r.edit("y.Setpoint", "u.HighLimit")
        assert await r.write("Station.Reload", True) == "BadConfigurationError"
        assert "needs the role engineer" in str(
            CliRunner().invoke(command, [str(r.path)]).exception
        )
        r.edit("from_plant]", 'from_plant]\nrole = "engineer"')
        assert await r.write("Station.Reload", True) == "Good"


def test_a_zero_that_could_be_taken_unnoticed_is_warned_of(tmp_path):
    for name, shown, warnings in [
        ("u.HighLimit", "", 0),  # outside 5 to 95
        ("Tuning.filter_time", "", 1),
        ("RequestedMode", "", 1),
        ("Tuning.filter_time", 'Station.Alarms.Active = "B"', 0),
    ]:
        config = load(written(tmp_path, f'role = "engineer"\n{name} = "A"', shown))
        assert len(list(unguarded_zeros(config, expected_of(config)))) == warnings


async def test_types_values_and_the_second_connection_are_tried_online(tmp_path, plant):
    scaled = 'u.Manual = { tag = "Small", scale = { raw = [0, 1000], to = [0, 100] } }'
    taken = 'y.Setpoint = "SP"\nRequestedMode = "Request"'
    config = load(written(tmp_path, taken, f'y.Value = "Flag"\nMode = "State"\n{scaled}'))
    plant.update(SP=5, Request=9)
    plant.types |= {"Flag": "Boolean", "Small": "Byte", "State": "Boolean"}
    arguments = config.plants["rig"], config.loops.values(), (), print, expected_of(config)
    found = {f.tag: (f.problem, f.warning) for f in await survey(*arguments)}
    assert {tag: said for tag, said in found.items() if any(said)} == {
        "SP": ("", "it reads 5, outside 10 to 90"),
        "Request": ("", "it reads '9', which is no mode"),
        "Flag": ("it is a Boolean; name a tag that holds a number", ""),
        "Small": ("its type Byte cannot hold 950; correct its scale, or name another tag", ""),
    }
    assert not plant.writes
    plant.most_connections = 1
    with pytest.raises(LinkDown, match="need a second connection"):
        await survey(*arguments)
