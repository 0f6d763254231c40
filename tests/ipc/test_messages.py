"""A tick's records reach the station as they were made."""

import pickle

import numpy as np
import pytest

from controller.ipc.messages import Record, Scanned
from controller.loop.outlook import basis_of
from tests.support.random_scans import loops, scans


def sent(*records):
    return pickle.loads(pickle.dumps(Scanned("plant", 1.5, records, 0.0, 0.1, (7,))))


@pytest.mark.parametrize("loop", loops(), ids=lambda loop: loop.spec.name)
def test_every_field_arrives_with_its_type(loop):
    records = [Record("a", i, result, basis_of(state)) for i, state, result in scans(loop, 1)]
    with np.printoptions(floatmode="unique"):
        assert repr(sent(*records)) == repr(Scanned("plant", 1.5, tuple(records), 0.0, 0.1, (7,)))


def test_numpys_numbers_arrive_as_plain_ones():
    inputs, _, result = next(scans(loops()[0], 1))
    odd = result._replace(cv=tuple(np.array(result.cv)), write=tuple(np.array(result.write)))
    assert repr(sent(Record("a", inputs, odd)).records[0].result) == repr(result)


def test_text_that_is_not_unicode_loses_no_record():
    inputs, _, result = next(scans(loops()[0], 1))
    record = Record("a", inputs._replace(fault="\ud800"), result)
    assert repr(sent(record).records) == repr((record,))
