"""The `nmix` command: `arguments` declares it, and `commands` runs it."""
