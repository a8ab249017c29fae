"""The reference topic, on real Kafka."""

import json

from tests.support.reference import JOINING, dividends, dividends_in_force
from tests.support.waiting import wait_until
from volstream_services.runtime.stage import Topic
from volstream_services.runtime.topics import await_topics


def await_entries(worker, count):
    wait_until(lambda: worker.value("volstream_reference_entries") == count, f"{count} entries")


def test_worker_reads_the_whole_topic_before_its_first_step_and_then_follows_the_feed(pipeline, tmp_path):
    pipeline.send_all(Topic.REFERENCE, [dividends(f"A{number}", 1.0) for number in range(5000)])
    pipeline.send(Topic.REFERENCE, *dividends("BRK.B", 0.5))
    pipeline.send(Topic.QUOTES, "BRK-B", {"n": 0})
    worker = pipeline.start(command=JOINING)
    assert pipeline.messages(Topic.SURFACES, 1)[0]["dividends"] == [0.5]

    path = tmp_path / "dividends.csv"
    path.write_text("underlying,ex_date,amount\nBRK/B,2099-01-16,0.6\nKO,never,1\n")
    done = pipeline.run("feed", "reference", path, "--withdraw", "dividends/A7")
    assert done.returncode == 0
    assert "dividends.csv line 3" in done.stderr
    wait_until(lambda: dividends_in_force(pipeline, "BRK-B") == [0.6], "the change to take effect")
    assert (dividends_in_force(pipeline, "A7"), dividends_in_force(pipeline, "A8")) == ([], [1.0])
    assert len(worker.events("assigned")) == 1
    shown = pipeline.run("tail", "reference", "--last", 2, "--no-follow").stdout.splitlines()
    assert json.loads(shown[0]).items() >= {"key": "dividends/A7", "withdrawn": True}.items()


def test_bad_record_is_one_dead_letter_for_all_workers_and_their_successors(pipeline):
    pipeline.configure(session_timeout_seconds=2)
    key, _ = good = dividends("A", 1.0)
    pipeline.send_all(Topic.REFERENCE, [good, (key, b"not JSON"), dividends("B", 2.0)])
    first, second = (pipeline.start(command=JOINING) for _ in range(2))
    wait_until(lambda: len(first.partitions()) == len(second.partitions()) == 1, "both to have work")
    (letter,) = pipeline.messages(Topic.DEAD_LETTER, 1)
    place = pipeline.settings.topic(Topic.REFERENCE), 0, 1, "dividends/A", "not JSON"
    assert tuple(letter[each] for each in ("topic", "partition", "offset", "underlying", "record")) == place
    assert first.value("volstream_reference_outdated_entries") == 1

    owner, successor = (first, second) if first.partitions() == {"0"} else (second, first)
    owner.kill()
    pipeline.send(Topic.REFERENCE, *dividends("C", -1))
    assert [each["offset"] for each in pipeline.messages(Topic.DEAD_LETTER, 2)] == [1, 3]
    assert successor.value("volstream_dead_letters_total", reason="unreadable_record") >= 1
    assert (dividends_in_force(pipeline, "A"), dividends_in_force(pipeline, "B")) == ([1.0], [2.0])
    assert len(pipeline.read(Topic.DEAD_LETTER)) == 2


def test_worker_goes_on_without_a_deleted_topic_and_takes_up_a_new_one_from_its_start(pipeline):
    name = pipeline.settings.topic(Topic.REFERENCE)
    pipeline.send_all(Topic.REFERENCE, [dividends("A", 1.0), dividends("B", 1.0), ("junk", b"?")])
    worker = pipeline.start(command=JOINING)
    assert dividends_in_force(pipeline, "A") == [1.0]
    pipeline.read(Topic.DEAD_LETTER, 1)

    pipeline.admin.delete_topics([name])
    await_entries(worker, 0)
    assert dividends_in_force(pipeline, "A") == []

    await_topics(pipeline.settings)
    del pipeline.producer  # an idempotent one still has its place in the old topic
    pipeline.send_all(Topic.REFERENCE, [("junk", b"??"), dividends("A", 2.0)])
    await_entries(worker, 1)
    assert (dividends_in_force(pipeline, "A"), dividends_in_force(pipeline, "B")) == ([2.0], [])
    assert [each["record"] for each in pipeline.messages(Topic.DEAD_LETTER, 2)] == ["?", "??"]
    (line,) = worker.events("going on with no reference data")
    assert line["cause"] == f"there is no topic {name}"
