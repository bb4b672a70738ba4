from tests.streams import LIMITED, Monitor, heights


def test_two_nodes_of_one_model_each_give_their_own_sigma():
    fleet = Monitor(None, trace=False).fleet
    for node, S in (("a", 4.0), ("b", 9.0)):
        fleet.receive(node, "model", LIMITED)
        fleet.receive(node, "epoch", heights([0.5], S=S))
    assert [fleet.nodes[node].sent("baro").sigma.tolist() for node in "ab"] == [[2.0], [3.0]]
