"""From a [target] and a [process] to proposals for a whole line, by closed forms."""
