import itertools
import threading
import weakref
from dataclasses import dataclass

import pytest

from spkadapt.core.errors import InputError, UtteranceError
from spkadapt.core.parallel import PerThread, fold_ordered, map_ordered, once
from spkadapt.core.tally import Tally


def test_results_keep_their_order_when_a_later_item_ends_first():
    second_done = threading.Event()

    def work(item):
        if item == 0:
            second_done.wait()
        second_done.set()
        return -item

    assert list(map_ordered(work, range(50), 2)) == list(range(0, -50, -1))


def test_results_are_absorbed_in_order_and_a_failure_holds_no_one_up():
    second_done, absorbed = threading.Event(), []

    def work(item):
        if item == 0:
            second_done.wait()
        second_done.set()
        return 60 // (30 - item)

    fold_ordered(work, absorbed.append, range(30), 3)
    assert absorbed == [60 // (30 - item) for item in range(30)]
    with pytest.raises(ZeroDivisionError):
        fold_ordered(work, absorbed.append, range(60), 3)


def test_only_a_few_items_are_read_ahead():
    items = itertools.count()
    results = map_ordered(abs, items, 2)
    assert next(results) == 0
    results.close()
    assert next(items) <= 10


def test_a_property_is_computed_once_and_instances_do_not_wait_for_each_other():
    both_inside = threading.Barrier(2, timeout=60)

    @dataclass(frozen=True)
    class Holder:
        @once
        def value(self):
            return [both_inside.wait()]

    holders = [Holder(), Holder()]
    values = list(map_ordered(lambda holder: holder.value, holders, 2))
    assert all(holder.value is value for holder, value in zip(holders, values))


def test_a_frozen_instance_is_not_written_to_and_its_value_goes_with_it():
    @dataclass(frozen=True)
    class Holder:
        members: list

        @once
        def distinct(self):
            return set(self.members)

    for number in range(20):  # Addresses are reused.
        holder = Holder([number])
        value = weakref.ref(holder.distinct)
        assert value() == {number} and vars(holder) == {"members": [number]}
        del holder
        assert value() is None


def test_an_ordinary_instance_keeps_its_value_even_one_that_refers_back():
    class Holder:
        @once
        def family(self):
            return [self]

    holder = Holder()
    assert holder.family is holder.family is vars(holder)["family"]


def test_each_thread_makes_one_working_value():
    values = PerThread(list)
    values.get().append("mine")
    thread = threading.Thread(target=lambda: values.get().append("other"))
    thread.start()
    thread.join()
    values.get().append("again")
    assert values.get() == ["mine", "again"]
    assert list(map_ordered(lambda _: values.get(), [0], 2)) == [["other"]]  # Left by the thread that ended.


@pytest.mark.parametrize("threads", [1, 3])
def test_a_bad_utterance_is_skipped_and_any_other_error_names_its_key(threads):
    def work(key, error):
        if error:
            raise error("broken")
        return key.upper()

    tally = Tally()
    results = tally.run(work, [("a", None), ("b", UtteranceError), ("c", None)], threads)
    assert list(results) == [("a", "A"), ("c", "C")]
    assert (tally.done, tally.skipped) == (2, {"b": "broken"})
    with pytest.raises(InputError, match="d: broken"):
        list(tally.run(work, [("d", InputError)], threads))
