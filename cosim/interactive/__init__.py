"""For callers who drive the work themselves: a session, a Gymnasium environment and a pymoo problem."""
