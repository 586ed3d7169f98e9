"""What the user must hear at once, about the machine and not about a result."""

import logging

# It is outside cosim's own log, which is silent by default. Without a handler, Python writes it to standard error.
notice = logging.getLogger("cosim-notice").warning
