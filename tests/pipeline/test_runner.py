"""The runner's everyday behaviour, with a toy stage on the real broker."""

import json
from contextlib import closing

from kafka import TopicPartition
from kafka.admin import ConfigResource

from tests.support.toy import TOY, chained, digests, numbered
from tests.support.waiting import wait_until
from volstream.messages.codec import decode
from volstream.messages.dead_letter import DeadLetter
from volstream_services.runtime.network import expect_topics
from volstream_services.runtime.stage import Topic
from volstream_services.runtime.topics import open_reader


def test_sigterm_finishes_the_step_and_a_restart_goes_on_from_its_state(pipeline, tmp_path):
    gate = tmp_path / "gate"
    pipeline.send_all(
        Topic.QUOTES, [*numbered("A", [1]), *numbered("A", [2], gate=str(gate)), *numbered("A", [3])]
    )
    first = pipeline.start(command=TOY)
    wait_until((tmp_path / "gate.reached").exists, "the step to begin")
    first.popen.terminate()
    wait_until(lambda: first.get("/ready")[0] == 503, "the signal to arrive")
    gate.touch()
    assert first.popen.wait() == 0
    assert digests(pipeline.messages(Topic.SURFACES, 2), "A") == chained([1, 2])
    group = pipeline.settings.topic_prefix + "toy"
    assert pipeline.admin.describe_groups([group])[group]["members"] == []
    assert all("event" in json.loads(line) for line in first.log().splitlines())

    pipeline.start(command=TOY)
    assert digests(pipeline.messages(Topic.SURFACES, 3), "A") == chained([1, 2, 3])


def test_records_that_land_while_a_poll_sends_its_next_fetch_wake_it(pipeline, monkeypatch):
    with closing(open_reader(pipeline.settings, [Topic.QUOTES])) as reader:
        fetcher = reader._fetcher
        send_fetches = fetcher.send_fetches

        def send_fetches_late():
            send_fetches()
            wait_until(lambda: fetcher._completed_fetches, "the records to land")
            send_fetches()

        for partition in range(pipeline.settings.partitions):
            pipeline.send(Topic.QUOTES, "A", b"{}", partition=partition)
        monkeypatch.setattr(fetcher, "send_fetches", send_fetches_late)
        records, is_idle = fetcher.fetch_records(timeout_ms=10_000)
    assert records
    assert not is_idle


def test_producer_learns_of_expected_topics_before_it_writes_to_them(pipeline):
    names = {pipeline.settings.topic(topic) for topic in Topic}
    expect_topics(pipeline.producer, names)
    wait_until(lambda: names <= pipeline.producer._metadata.topics(), "the topics to be known")


def test_backlog_of_records_too_large_to_share_a_fetch_shares_transactions(pipeline):
    count = 20
    pipeline.send_all(Topic.QUOTES, numbered("A", range(count), sleep=0.03, padding=" " * 1_100_000))
    pipeline.start(command=TOY)
    assert digests(pipeline.messages(Topic.SURFACES, count), "A") == chained(range(count))
    # Each transaction leaves a marker, which takes an offset.
    transactions = pipeline.read(Topic.SURFACES)[-1].offset + 2 - count
    assert transactions < count


def test_bad_records_go_to_dead_letter_with_their_cause_and_the_rest_go_on(pipeline):
    pipeline.configure(max_record_bytes=10_000, max_underlyings=2)
    bad = [
        ("A", b"\xff\xfenot json", "unreadable_record"),
        ("A", None, "unreadable_record"),
        (None, {"n": 1}, "wrong_key"),
        (b"\x1b[2J", {"n": 1}, "wrong_key"),
        ("B", {"n": 1, "fail": True}, "stage_failed"),
        ("A", b" " * 10_001, "record_too_large"),
        ("A", {"n": 9, "large": 10_001}, "record_too_large"),
        ("C", {"n": 1}, "too_many_underlyings"),
    ]
    records = [*numbered("A", [1]), *numbered("B", [1]), *(each[:2] for each in bad), *numbered("A", [2])]
    pipeline.send_all(Topic.QUOTES, records, partition=0)
    service = pipeline.start(command=TOY)

    assert digests(pipeline.messages(Topic.SURFACES, 3), "A") == chained([1, 2])
    letters = [decode(DeadLetter, record.value) for record in pipeline.read(Topic.DEAD_LETTER, len(bad))]
    letters.sort(key=lambda letter: letter.offset)
    assert [(x.offset, x.reason) for x in letters] == [(n, each[2]) for n, each in enumerate(bad, 2)]
    assert letters[0].record_bytes() == bad[0][1]
    assert letters[4].cause == "ZeroDivisionError: as asked"
    assert service.value("volstream_dead_letters_total", reason="wrong_key") == 2
    assert service.label_values("volstream_surface_age_seconds", "underlying") == {"A", "B"}


def test_worker_that_is_behind_skips_to_the_newest_record_and_counts_the_rest(pipeline, tmp_path):
    gate = tmp_path / "gate"
    service = pipeline.start("--skip", command=TOY)
    pipeline.send(Topic.QUOTES, "A", {"n": 0, "gate": str(gate)})
    wait_until((tmp_path / "gate.reached").exists, "the slow step to begin")
    bulky = numbered("A", range(1, 41), padding="x" * 500_000)  # many fetches' worth
    pipeline.send_all(Topic.QUOTES, [*bulky, ("A", b"garbage"), *numbered("B", range(5))])
    gate.touch()

    published = sorted((x["underlying"], x["n"]) for x in pipeline.messages(Topic.SURFACES, 3))
    assert published == [("A", 0), ("A", 40), ("B", 4)]
    assert service.value("volstream_rejections_total", reason="skipped") == 39 + 4
    assert pipeline.messages(Topic.DEAD_LETTER, 1)[0]["record"] == "garbage"


def test_busy_underlying_does_not_starve_its_neighbour_and_a_successor_repeats_neither(pipeline, tmp_path):
    gate = tmp_path / "gate"
    busy = [*numbered("BUSY", range(5), sleep=0.11), *numbered("BUSY", [5], gate=str(gate))]
    pipeline.send_all(Topic.QUOTES, [*busy, (None, "x"), *numbered("CALM", range(2))], partition=0)
    first = pipeline.start(command=TOY, session_timeout_seconds=3)
    wait_until((tmp_path / "gate.reached").exists, "the last busy record")
    assert digests(pipeline.messages(Topic.SURFACES, 7), "CALM") == chained(range(2))
    first.kill()

    gate.touch()
    pipeline.send(Topic.QUOTES, "CALM", {"n": 2}, partition=0)
    pipeline.start(command=TOY)
    messages = pipeline.messages(Topic.SURFACES, 9)
    assert (digests(messages, "BUSY"), digests(messages, "CALM")) == (chained(range(6)), chained(range(3)))
    assert len(pipeline.read(Topic.DEAD_LETTER)) == 1


def crash_with_old_checkpoints(pipeline, gate):
    """BUSY has stepped 0 to 3 and CALM 0 to 2, each since a checkpoint of its 0. BUSY's 4 is in hand."""
    pipeline.configure(partitions=1)
    first = pipeline.start(command=TOY, session_timeout_seconds=3)
    pipeline.send_all(Topic.QUOTES, [*numbered("BUSY", [0]), *numbered("CALM", [0])])
    pipeline.read(Topic.SURFACES, 2)
    records = [*numbered("BUSY", [1, 2, 3], replayable=True), *numbered("CALM", [1], replayable=True)]
    pipeline.send_all(Topic.QUOTES, records)
    pipeline.read(Topic.SURFACES, 6)
    last = [
        *numbered("CALM", [2], replayable=True, sleep=0.11),
        *numbered("BUSY", [4], replayable=True, gate=str(gate)),
    ]
    pipeline.send_all(Topic.QUOTES, last)
    wait_until(gate.with_suffix(".reached").exists, "the last record")
    first.kill()
    gate.touch()


def test_successor_steps_again_in_silence_what_came_after_the_checkpoints(pipeline, tmp_path):
    crash_with_old_checkpoints(pipeline, tmp_path / "gate")
    second = pipeline.start(command=TOY)
    pipeline.send(Topic.QUOTES, "CALM", {"n": 3})
    messages = pipeline.messages(Topic.SURFACES, 9)
    assert (digests(messages, "BUSY"), digests(messages, "CALM")) == (chained(range(5)), chained(range(4)))
    assert second.value("volstream_rejections_total", reason="damaged_checkpoint") == 0


def test_records_deleted_before_they_could_be_stepped_again_are_counted(pipeline, tmp_path):
    crash_with_old_checkpoints(pipeline, tmp_path / "gate")
    pipeline.admin.delete_records({TopicPartition(pipeline.settings.topic(Topic.QUOTES), 0): 7})
    second = pipeline.start(command=TOY)
    assert digests(pipeline.messages(Topic.SURFACES, 8), "BUSY")[-1] == chained([0, 4])[-1]
    assert second.value("volstream_rejections_total", reason="damaged_checkpoint") == 1


def test_damaged_or_deleted_checkpoint_is_a_counted_cold_start_of_that_underlying_alone(pipeline):
    pipeline.configure(partitions=1)
    first = pipeline.start(command=TOY)
    for count, (key, number) in enumerate([("DELETED", 1), ("DAMAGED", -1), ("SOUND", 1)], 1):
        pipeline.send(Topic.QUOTES, key, {"n": number})
        pipeline.read(Topic.SURFACES, count)
    first.stop()
    state = pipeline.settings.topic(Topic.STATE)
    oldest_kept = next(x.offset for x in pipeline.read(Topic.STATE) if not x.key.endswith(b"DELETED"))
    pipeline.admin.alter_configs([ConfigResource("TOPIC", state, {"cleanup.policy": "delete"})])
    pipeline.admin.delete_records({TopicPartition(state, 0): oldest_kept})

    second = pipeline.start(command=TOY)
    pipeline.send_all(Topic.QUOTES, [(key, {"n": 2}) for key in ("DELETED", "DAMAGED", "SOUND")])
    last = {message["underlying"]: message["digest"] for message in pipeline.messages(Topic.SURFACES, 6)}
    assert last == {"DELETED": chained([2])[0], "DAMAGED": chained([2])[0], "SOUND": chained([1, 2])[1]}
    assert second.value("volstream_rejections_total", reason="damaged_checkpoint") == 2


def test_quiet_underlying_publishes_then_loses_its_gauges_and_at_last_its_checkpoint(pipeline):
    service = pipeline.start(
        command=TOY, quiet_seconds=0.3, gauge_lifetime_seconds=0.5, forget_after_seconds=2
    )
    pipeline.send(Topic.QUOTES, "A", {"n": 1, "hold": True})
    assert digests(pipeline.messages(Topic.SURFACES, 1), "A") == chained([1])
    wait_until(lambda: not any("underlying" in x.labels for x in service.metrics()), "A's series to go")
    wait_until(lambda: pipeline.read(Topic.STATE)[-1].value is None, "the tombstone")


def test_five_thousand_underlyings_on_one_partition_are_all_restored(pipeline):
    """The few of the second round are newer than the index, and only they are checkpointed again."""
    pipeline.configure(partitions=1, transaction_timeout_seconds=60)
    names, sent, written = [f"U{number}" for number in range(5000)], 0, []
    for number, chosen in enumerate((names, names[::500], names[::50]), 1):
        pipeline.send_all(Topic.QUOTES, [(name, {"n": number}) for name in chosen])
        service, sent = pipeline.start(command=TOY), sent + len(chosen)
        messages = pipeline.messages(Topic.SURFACES, sent)
        assert service.value("volstream_underlyings") == 5000
        service.stop()
        written.append(sum(not each.key.endswith(b"@index") for each in pipeline.read(Topic.STATE)))
    wanted = {name: chained([1, 2, 3] if name in names[::500] else [1, 3])[-1] for name in names[::50]}
    assert {each["underlying"]: each["digest"] for each in messages[-100:]} == wanted
    assert written[1] - written[0] == 10


def test_step_that_never_ends_fails_the_health_check(pipeline, tmp_path):
    service = pipeline.start(command=TOY, stall_seconds=0.5).wait_ready()
    assert service.get("/health")[0] == 200
    pipeline.send(Topic.QUOTES, "A", {"n": 1, "gate": str(tmp_path / "gate")})
    wait_until(lambda: service.get("/health")[0] == 503, "the stall to show")
    assert service.get("/nothing")[0] == 404


def test_topics_are_created_with_their_retention(pipeline):
    pipeline.read(Topic.SURFACES)
    pipeline.send(Topic.QUOTES, "A", {"n": 1})
    resources = [ConfigResource("TOPIC", pipeline.settings.topic(topic)) for topic in Topic]
    found = pipeline.admin.describe_configs(resources)["topic"]
    configs = {
        topic: {k: v["value"] for k, v in found[pipeline.settings.topic(topic)].items()} for topic in Topic
    }
    compacted = {topic for topic in Topic if configs[topic]["cleanup.policy"] == "compact"}
    assert compacted == {Topic.SURFACES, Topic.STATUS, Topic.STATE, Topic.REFERENCE}
    assert configs[Topic.SURFACES]["min.compaction.lag.ms"] == "3600000"
    assert all(int(configs[topic]["retention.ms"]) > 0 for topic in set(Topic) - compacted)
