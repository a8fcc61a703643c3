"""Update rules on rows, the engine that runs them, and its stored state. No `torch.optim`."""
