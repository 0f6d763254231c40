from controller.cli.main import use_one_blas_thread

# Before numpy loads: a replay in this process must round as the service did.
use_one_blas_thread()


def pytest_collection_modifyitems(items):
    """This one mostly waits, for minutes, so the others should run beside it and not before it."""
    items.sort(key=lambda item: item.path.name != "test_wall_clock.py")
