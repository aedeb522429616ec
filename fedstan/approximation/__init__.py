"""An objective near one point: coordinates, quadratics and each row's influence. Internal."""
