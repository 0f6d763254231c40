"""What a release stored opens whole, replays, and is resumed from."""

import json

import pytest

from tests.released import observe
from tests.released.compare import TOLERANCE, differences, stored
from tests.released.support import copy_of_data, etcd_fields, json_output, output, scan_fields


@pytest.mark.parametrize("run", ["service", "corrected"])
def test_the_journal_and_ledger_export_what_they_did(release, run, tmp_path):
    loops = observe.loops_of(release / run / "service.toml")
    today = observe.history(copy_of_data(release / run, tmp_path), loops)
    assert not differences(stored(release / run / "exports.json"), today)


def test_every_stored_scan_replays_from_its_checkpoint(release, tmp_path):
    data = copy_of_data(release / "service", tmp_path)
    replayed = json_output("replay", data, "--tolerance", TOLERANCE)["loops"]
    exports = stored(release / "service" / "exports.json")
    for loop in observe.loops_of(release / "service" / "service.toml"):
        assert exports[loop]["time"].startswith(f"{replayed[loop]['scans']} rows")


def test_each_field_of_a_scan_keeps_its_place(release):
    for line, fields in stored(release / "scans.json").items():
        assert not differences(fields, scan_fields(line))


async def test_a_start_on_stored_data_carries_on_as_the_release_would(release, tmp_path):
    released = stored(release / "service" / "resumed.json")
    today = await observe.resumption(release / "service", tmp_path)
    assert not differences(released, today)
    assert _written(today) == _written(released)


async def test_loops_whose_moves_were_corrected_resume_without_a_bump(release, tmp_path):
    released = stored(release / "corrected" / "resumed.json")
    today = await observe.resumption(release / "corrected", tmp_path)
    for part in ("alarms", "changed"):
        assert not differences(released[part], today[part])
    untuned = {tag: value for tag, value in released["settings"].items() if ".Tuning." not in tag}
    assert not differences(untuned, today["settings"])
    assert _written(today) == _written(released)
    for loop, scans in today["moves"].items():
        assert {scan["mode"] for scan in scans} == {"auto"}
        was = today["found"][loop]
        for scan in scans:  # they were at rest; 0.3 is 1 % of the narrower MV's span
            assert scan["written"] == pytest.approx({mv: was[mv] for mv in "UV"}, abs=0.3)
            was = scan["written"]


def test_users_keep_their_roles(release):
    listed = output("user", "list", "--file", release / "users.toml")
    roles = dict(line.split() for line in listed.splitlines())
    assert roles == {role: role for role in ("viewer", "operator", "engineer")}


def test_every_kind_of_etcd_record_is_read_whole(release):
    for key, text in stored(release / "etcd.json").items():
        fields = json.loads(text)
        del fields["version"]
        assert not differences(fields, etcd_fields(key, text), key)


@pytest.mark.tier2
async def test_a_new_host_carries_on_from_the_records_in_etcd(release, tmp_path):
    with observe.standby_pair(release, tmp_path) as hosts:
        for key, text in stored(release / "etcd.json").items():
            if not key.startswith(("owner/", "ready/", "wish/")):  # these end with their leases
                key = observe.ETCD_PREFIX + key
                observe.ask_etcd(hosts.etcd.endpoint, "put", key=key, value=text)
        hosts.a.start()
        async with hosts.a.operator() as tags:
            shown = {"Owner": "a", "RequestedMode": "auto", "xD.Setpoint": 96.5}
            for tag, value in (shown | {"R.HighLimit": 2.5, "Tuning.filter_time": 2.0}).items():
                await tags.wait_for(f"column.{tag}", value)
            await tags.write("column.RequestedMode", "auto")
            await tags.wait_for("column.Mode", "auto")
            await tags.wait_for("column.R.Applied", lambda reflux: reflux > 1.96)


def _written(resumed):
    return {loop: [set(s["written"]) for s in scans] for loop, scans in resumed["moves"].items()}
