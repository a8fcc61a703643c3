"""Orders of events that are too rare for the seeded schedules: only one side of a cut goes on."""

import networkx as nx
import pytest

from dlearn.transport.linked.membership import Membership


def make_sites(size, graph=nx.complete_graph):
    return [Membership(rank, graph(size), "abcde") for rank in range(size)]


def talk(sites, listeners):
    """Deliver all reports to `listeners`. Those to the others are lost."""
    while news := [(rank, site.outbox.pop(0)) for rank, site in enumerate(sites) if site.outbox]:
        for sender, (peer, report) in news:
            if peer in listeners:
                sites[peer].hear(sender, report)


def agree(site):
    return site.try_to_agree(in_doubt=False, between_sites=True)


@pytest.mark.parametrize(("size", "minority"), [(3, 1), (5, 2)])
@pytest.mark.parametrize("silent", [0, 1])
def test_sites_that_restart_give_no_majority_to_the_smaller_side(size, minority, silent):
    sites, smaller, larger = make_sites(size), range(minority), range(minority, size)
    for rank in smaller:
        sites[-1].give_up(rank, has_ended=False)
    talk(sites, larger)
    assert agree(sites[-1])

    for rank in larger:
        sites[0].give_up(rank, has_ended=rank >= minority + silent)
    talk(sites, smaller)
    with pytest.raises(ConnectionError, match="too few sites are left"):
        agree(sites[0])


def test_a_site_that_is_being_let_in_counts_for_the_majority():
    sites = make_sites(3)
    sites[0].give_up(2, has_ended=True)
    talk(sites, [0, 1])
    assert agree(sites[0])
    assert agree(sites[1])
    sites[2] = make_sites(3)[2]
    sites[2].learn(sites[0].view)
    sites[2].knock()
    talk(sites, [0, 1, 2])
    for site in sites[:2]:
        assert agree(site)
        site.admit([2])

    talk(sites, [1, 2])  # Site 0 is heard once more, and is then cut off.
    assert agree(sites[1])
    assert agree(sites[2])
    sites[1].give_up(0, has_ended=False)
    talk(sites, [1, 2])
    assert agree(sites[1])
    for rank in (1, 2):
        sites[0].give_up(rank, has_ended=False)
    with pytest.raises(ConnectionError, match=r"b and c fell silent.*may be cut in two"):
        agree(sites[0])


@pytest.mark.parametrize(("size", "may_go_on"), [(2, True), (3, False)])
def test_the_first_of_the_last_two_may_have_handed_the_job_to_a_third(size, may_go_on):
    """Cut off, it goes on alone, lets a third site back in, and is then seen to restart."""
    sites = make_sites(size)
    for rank in range(2, size):
        sites[0].give_up(rank, has_ended=True)
    talk(sites, [0, 1])
    assert agree(sites[1])

    sites[1].give_up(0, has_ended=True)
    if may_go_on:
        assert agree(sites[1])
    else:
        with pytest.raises(ConnectionError, match="without a, too few sites are left"):
            agree(sites[1])


def test_the_hub_goes_on_when_sites_that_have_no_other_link_restart():
    hub = make_sites(3, nx.path_graph)[1]
    for rank in (0, 2):
        hub.give_up(rank, has_ended=True)
    assert agree(hub)


def test_the_hub_stops_when_a_silent_site_may_be_going_on_alone():
    hub = make_sites(3, nx.path_graph)[1]
    hub.give_up(2, has_ended=True)
    hub.give_up(0, has_ended=False)
    with pytest.raises(ConnectionError, match="a fell silent"):
        agree(hub)


def test_all_that_restart_count_if_one_of_them_has_another_link():
    """Of a - b - c - d, a has one link, but c may have let d in."""
    sites = make_sites(4, nx.path_graph)
    sites[2].give_up(3, has_ended=True)
    talk(sites, [0, 1, 2])
    assert agree(sites[1])
    for rank in (0, 2):
        sites[1].give_up(rank, has_ended=True)
    with pytest.raises(ConnectionError, match="without a and c, too few sites are left"):
        agree(sites[1])
