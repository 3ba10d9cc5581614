"""Policies: from probabilities and a posterior to cutoffs, and from cutoffs to actions."""
