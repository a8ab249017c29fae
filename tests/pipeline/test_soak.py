"""A few of the soak script's faults. A killed broker is in test_broker.py."""

from tests.support.soak import COMPARED, UNDERLYINGS, Soak, simulated_files


def test_killed_services_and_a_new_worker_leave_the_output_of_an_undisturbed_run(pipeline, tmp_path):
    pipeline.configure(partitions=4, session_timeout_seconds=3)
    soak = Soak(pipeline, [], simulated_files(tmp_path, count=12, steps=50, seed=1), seed=1)
    for faults in (["kill calibrate"], ["kill snapshot", "kill feed", "add calibrate"]):
        for fault in faults:
            soak.inflict(fault)
        soak.wait_for_progress()
    seen, expected = soak.finish()
    for topic in COMPARED:
        assert len(expected[topic]) == UNDERLYINGS
        assert seen[topic] == expected[topic]
