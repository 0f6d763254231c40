import weakref

from controller.caching import RECENT, cached_while_alive, shared


class Design:
    pass


def test_a_result_is_shared_while_it_is_used_or_recent_and_then_freed():
    make = shared(lambda _: Design())
    used, unused = make("used"), weakref.ref(make("unused"))
    assert make("unused") is unused()
    for other in range(RECENT):
        make(other)
    assert unused() is None
    assert make("used") is used


def test_a_result_is_kept_until_any_of_its_designs_is_freed():
    work_out = cached_while_alive(Design)(lambda *_: Design())
    old, new = Design(), Design()
    result = weakref.ref(work_out(old, new, 0.5))
    assert work_out(old, new, 0.5) is result()
    assert result() not in (None, work_out(new, old, 0.5), work_out(old, new, 0.6))
    del new
    assert result() is None
