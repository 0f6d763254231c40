"""Nothing public is taken away. The lists under surface/ say what a release offered."""

from tests.released import observe, surface
from tests.released.compare import differences, stored


def listed(release, part):
    return set((release / "surface" / f"{part}.txt").read_text().splitlines())


def test_commands_and_flags_remain(release):
    assert not listed(release, "commands") - surface.commands()


def test_examples_remain(release, tmp_path):
    released = listed(release, "examples")
    plants = {line.removeprefix("init ").partition(":")[0] for line in released}
    assert not released - surface.examples(tmp_path, plants)


def test_configuration_keys_json_keys_and_exit_codes_remain(release, tmp_path):
    assert not listed(release, "offline") - surface.offline(release, tmp_path)


async def test_tags_routes_and_metrics_remain(release, tmp_path):
    with observe.plant(release, "--speed", 4) as plant:
        assert not listed(release, "live") - await surface.live(release, tmp_path, plant.endpoint)


async def test_logins_and_the_tags_and_metrics_of_a_standby_remain(release, tmp_path):
    assert not listed(release, "secured") - await surface.secured(release, tmp_path)


async def test_the_emulator_keeps_its_tags_and_plays_its_files_as_it_did(release, tmp_path):
    log, files = tmp_path / "writes.jsonl", release / "emulator"
    with observe.plant(release, "--write-log", log) as plant:
        readings = await observe.emulation(plant.endpoint)
        assert not listed(release, "emulator") - await surface.emulator_tags(plant.endpoint)
    assert not differences(list(stored(files / "readings.json").values()), readings)
    assert not differences(observe.lines_of(files / "writes.jsonl"), observe.lines_of(log))
