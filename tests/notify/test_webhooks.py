import json
import random
from contextlib import closing
from datetime import UTC, datetime, timedelta
from email.utils import format_datetime

import pytest

from tests.support.surfaces import alert_json
from tests.support.webhooks import SECRET, receiving
from volstream.messages.alerts import AlertMessage
from volstream_services.cli.app import run
from volstream_services.notify.formats import as_slack
from volstream_services.notify.outbox import Outbox
from volstream_services.notify.receiver import Receiver, retry_after_seconds
from volstream_services.notify.settings import Webhook

URL = "http://127.0.0.1/never-called"


def alert(*arguments, **fields):
    return AlertMessage.model_validate(alert_json(*arguments, **fields))


def owed(alerts, **settings):
    outbox = Outbox(Webhook(url=URL, **settings))
    outbox.resume(0, 0, "")
    for offset, each in enumerate(alerts):
        outbox.take(0, offset, each, datetime.now(UTC), 0)
    return [(each.alert.id, each.alert.state) for each in outbox.owed]


@pytest.mark.parametrize(
    ("settings", "passing", "failing"),
    [
        ({}, {}, {"doubt": "no_size"}),
        ({"underlyings": "SPX, TEST"}, {}, {"underlying": "SPY"}),
        ({"models": '["lvg"]'}, {}, {"model": "svi"}),
        ({"kinds": ["cheap"]}, {"kind": "cheap"}, {}),
        ({"min_edge": 2}, {"kind": "regime", "legs": []}, {}),
        ({"min_profit": 50}, {"profit": 50}, {"profit": 49}),
        ({"min_vol_edge": 0.01, "doubted": True}, {"vol_edge": 0.02, "doubt": "x"}, {"vol_edge": 0.005}),
        ({"max_age_seconds": 3600}, {}, {"made_at": "2020-01-01T00:00:00Z"}),
    ],
)
def test_filters(settings, passing, failing):
    assert owed([alert("no", **failing), alert("yes", **passing)], **settings) == [("yes", "open")]


def test_update_that_first_passes_the_filter_counts_as_an_open():
    life = [
        alert("a", edge=1),
        alert("a", "update", edge=3),
        alert("a", "update", edge=4),
        alert("a", "close"),
    ]
    assert owed(life, min_edge=2, states=["open", "close"]) == [("a", "update"), ("a", "close")]


@pytest.mark.parametrize("seed", range(20))
def test_successors_deliver_exactly_what_one_process_would(seed):
    dice, alerts, standing = random.Random(seed), [], set()
    for number in range(80):
        name = dice.choice([str(number), *sorted(standing)])
        state = dice.choice(["update", "close"]) if name in standing else "open"
        standing ^= set() if state == "update" else {name}
        alerts.append(alert(name, state, edge=dice.uniform(0, 2)))
    delivered, commit = [], (0, "")
    while commit[0] < len(alerts):
        outbox = Outbox(Webhook(url=URL, min_edge=1))
        for offset in range(outbox.resume(0, *commit), dice.randint(0, len(alerts)) + 1):
            if offset < len(alerts):
                outbox.take(0, offset, alerts[offset], datetime.now(UTC), 0)
        delivered += [outbox.owed.popleft().alert for _ in range(dice.randint(0, len(outbox.owed)))]
        commit = outbox.commits()[0]
    assert [(each.id, each.state) for each in delivered] == owed(alerts, min_edge=1)


def test_names_stay_text_in_slack():
    named = alert("a1", underlying="<!channel>\n*A&B*", profit=1250, currency="USD", lots=[-1], size=5)
    body = json.loads(as_slack([alert("junk", doubt="no_size"), named]))
    first, second = body["text"].split("\n")
    assert first.startswith("&lt;!channel&gt; *A&amp;B* rich | sell it | edge 1 | 1,250.00 USD at size 5")
    assert first.endswith("id a1") and second.endswith("id junk") and body["mrkdwn"] is False


def test_retry_after_is_seconds_or_a_date():
    date = format_datetime(datetime.now(UTC) + timedelta(hours=1), usegmt=True)
    assert 3000 < retry_after_seconds(date) <= 3600
    headers = ("7", "", "soon", "-3", "nan", "1e99")
    assert list(map(retry_after_seconds, headers)) == [7, 0, 0, 0, 0, 86_400]


def test_redirect_is_not_followed(receiver):
    with receiving() as elsewhere, closing(Receiver(Webhook(url=receiver.url))) as client:
        receiver.answer = lambda _: (307, {"Location": elsewhere.url})
        assert client.post([alert("a")])[:2] == ("failed", "status 307")
    assert not elsewhere.requests


def notify(tmp_path, capsys, settings):
    (tmp_path / "settings.toml").write_text(settings)
    with pytest.raises(SystemExit) as ending:
        run(["notify", "--test", "--config", str(tmp_path / "settings.toml")])
    return ending.value.code, "".join(capsys.readouterr())


def test_sample_tells_of_each_webhook_without_its_address(receiver, tmp_path, capsys):
    tls = receiver.url.replace("http:", "https:")
    settings = (
        f'[notify.chat]\nurl="{receiver.url}"\nformat="slack"\n[notify.tls]\nurl="{tls}"\ntimeout_seconds=1'
    )
    status, said = notify(tmp_path, capsys, settings)
    assert status == 1 and said.startswith("chat: delivered (status 200)\ntls: failed (Connect")
    assert SECRET not in said and "127.0.0.1" not in said
    assert "TEST (simulated)" in receiver.requests[0].body["text"]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ("", "VOLSTREAM_NOTIFY__NAME__URL"),
        (f'[notify]\nurl="{URL}/{SECRET}"', "[notify.NAME]"),
        (f'[notify.a]\nurl="ftp://127.0.0.1/{SECRET}"', "a.url: expected an address"),
        (f'[notify.a]\nurl="http://127.0.0.1:{SECRET}/"', "a.url: expected an address"),
        (f'[notify."{URL}/{SECRET}"]\nformat="slack"', "a webhook's name"),
        (f'[notify.a]\nurl="{URL}"\nauthorization="{SECRET}\\nx"', "one line"),
        (f'[notify.a]\nurl="{URL}"\nkind="rich"', "a.kind: no such setting"),
    ],
)
def test_bad_settings_are_named_without_the_secret(settings, cause, tmp_path, capsys):
    status, said = notify(tmp_path, capsys, settings)
    assert status == 1 and cause in said and SECRET not in said
