"""From a plan with smooth taps to one that holds with live ones. Start at `loop`."""
