"""Replicas are forecast as one, so that deploys and autoscaling are no news, and a dead service is."""

from simulators.mesh import HISTORY_BINS, mesh
from tests.rates import CLINIC, bin_at, messages, pages, without
from tests.streams import alerts_in, engine_for, events_of, replay


def by_pod(pods, rates=CLINIC):
    """``pods`` gives those of some services; each other one has a single node."""
    return {
        (source, target): rate / len(pods.get(a, [a])) / len(pods.get(b, [b]))
        for (a, b), rate in rates.items()
        for source in pods.get(a, [a])
        for target in pods.get(b, [b])
    }


def rolled(index):
    """From bin 40 on, the three pods of the booking service are replaced, one in each bin."""
    return {"booking": [f"booking-{'new' if index >= 40 + n else 'old'}{n}" for n in range(3)]}


def test_a_rolling_deploy_is_no_news():
    assert messages(lambda index: by_pod(rolled(index))) == []


def test_after_a_deploy_the_service_scales_up_and_down_unremarked():
    def rates(index):
        pods = rolled(index)["booking"] + ["booking-extra"] * (50 <= index < 60)
        return by_pod({"booking": pods[: 2 if index >= 70 else None]})

    assert messages(rates, 85) == []


def test_a_service_that_dies_after_a_deploy_is_one_incident_about_its_present_pods():
    (page,) = pages(messages(lambda index: by_pod(rolled(index), CLINIC if index < 55 else without("booking"))))
    assert (page.pattern, page.scope, bin_at(page.change_time)) == ("silent", "node", 55)
    assert page.nodes[0].node.startswith("booking-new")
    assert "(with 2 replicas) has gone silent" in page.summary


def test_the_first_replacements_of_a_lone_node_are_news_and_later_ones_are_not():
    services = ["ldap", "sms", "backup", "lab", "diary"]

    def rates(index):
        return by_pod({name: [f"{name}-2"] for place, name in enumerate(services) if index >= 40 + 15 * place})

    assert [bin_at(page.change_time) for page in pages(messages(rates, 115))] == [40, 55, 70]


def test_in_the_simulated_mesh_each_incident_pages_and_ends_and_nothing_else_does():
    stream = mesh(seed=3)
    alerts = alerts_in(replay(engine_for(stream, warm_up_bins=HISTORY_BINS), [events_of(stream)])[0])
    last = {alert.id: alert for alert in alerts if not alert.recurring}.values()
    assert [(a.change_time, a.ended_time, a.kind) for a in last] == [(c.time, c.end, c.kind) for c in stream.changes]
