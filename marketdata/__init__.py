"""The feed port: subscriptions, fan-out, conflation and ITCH."""
