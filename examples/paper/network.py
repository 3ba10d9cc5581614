"""A multilayer perceptron, trained with Adam and early stopping."""

from copy import deepcopy
from itertools import pairwise

import torch
from torch import nn
from torch.nn.functional import cross_entropy

EPOCHS, PATIENCE = 500, 25


def train_network(training, validation, hidden, classes, *, batch_size, weight_decay=0.0):
    """The network as it was at the epoch of least validation loss."""
    inputs, labels = training
    layers = []
    for before, after in pairwise((inputs.shape[1], *hidden)):
        layers += [nn.Linear(before, after), nn.ReLU()]
    network = nn.Sequential(*layers, nn.Linear(hidden[-1], classes))
    optimizer = torch.optim.Adam(network.parameters(), weight_decay=weight_decay, fused=True)

    least_loss, best_epoch, best = torch.inf, 0, network
    for epoch in range(EPOCHS):
        for batch in torch.randperm(len(labels)).split(batch_size):
            optimizer.zero_grad()
            cross_entropy(network(inputs[batch]), labels[batch]).backward()
            optimizer.step()
        with torch.no_grad():
            loss = cross_entropy(network(validation[0]), validation[1])
        if loss < least_loss:
            least_loss, best_epoch, best = loss, epoch, deepcopy(network)
        elif epoch - best_epoch >= PATIENCE:
            break
    return best.requires_grad_(False)
