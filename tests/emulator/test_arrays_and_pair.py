import pytest

from controller.config.settings import PlantSettings
from controller.link.ports import Move
from plant_emulator.arrays import part_of
from plant_emulator.errors import Refused
from tests.emulator.bench import Bench
from tests.link.test_link import linked
from tests.support.emulator import NAMESPACE, emulator, tags
from tests.support.plc import until
from tests.support.service import free_port


def test_an_array_holds_one_signal_of_every_copy():
    bench = Bench(copies=3)
    bench["Arrays.Reflux"] = [1.95, 2.0, 1.9]
    bench.at(600)
    assert bench["Arrays.xD"] == [bench[f"Column{n}.xD"] for n in (1, 2, 3)]
    assert bench["Column3.xD"] < bench["Column1.xD"] < bench["Column2.xD"]
    bench["Column2.xD.Fault.Status"] = "BadSensorFailure"
    assert bench.site.read("Arrays.xD").status == "BadSensorFailure"
    with pytest.raises(Refused, match="3 numbers"):
        bench["Arrays.Reflux"] = [2.0]


@pytest.mark.parametrize("index_range", ["a", "-1", "2:2", "3:1", "1,2", "1:2:3", "9" * 5000])
def test_a_malformed_index_range_is_refused(index_range):
    with pytest.raises(Refused):
        part_of(index_range)


async def test_both_servers_of_a_pair_show_one_plant_with_its_arrays():
    backup = f"opc.tcp://127.0.0.1:{(port := free_port())}"
    with emulator("wood-berry", "--copies", 4, "--lock-step", "--backup", port) as plant:
        where = {"endpoint": plant.endpoint, "backups": (backup,), "namespace": NAMESPACE}
        settings = PlantSettings(name="plant", secure=False, timeout_s=60, **where)
        async with linked(settings) as link, tags(plant.endpoint) as first:
            await link.write([Move("Arrays.Reflux[1]", 2.1)])
            await first.write("Server.Fault.ServiceLevel", 100)
            await until(lambda: link.endpoint == backup)
            await link.write([Move("Arrays.Reflux[2]", 2.2), Move("Arrays.Reflux[3]", 2.3)])
            read = await link.read(["Arrays.Reflux.Applied[1]", "Arrays.Reflux[4]"])
            assert await first.read("Arrays.Reflux") == [1.95, 2.1, 2.2, 2.3]
    assert read["Arrays.Reflux.Applied[1]"].value == 2.1
    assert read["Arrays.Reflux[4]"].status == "BadIndexRangeNoData"
