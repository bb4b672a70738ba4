"""What a node learns of its own healthy behaviour, where its filter's covariances turn out not to describe it."""
