"""The small chains inside a model: arrival phases and random routes."""

import networkx as nx
import numpy as np


def closed_classes(rates: np.ndarray) -> list[list[int]]:
    """The closed communicating classes of a matrix of rates or probabilities."""
    graph = nx.from_numpy_array(rates > 0, create_using=nx.DiGraph)
    return sorted(sorted(members) for members in nx.attracting_components(graph))


def long_run_shares(rates: np.ndarray) -> np.ndarray:
    """The stationary vector of a small chain with one closed class. The diagonal is ignored."""
    moves = rates - np.diag(rates.diagonal())
    balance = (moves - np.diag(moves.sum(axis=1))).T / (moves.max() or 1.0)
    balance[-1] = 1
    shares = np.linalg.solve(balance, np.eye(len(rates))[-1])
    shares[np.setdiff1d(np.arange(len(rates)), closed_classes(rates)[0])] = 0
    return shares / shares.sum()
