"""What an application embeds: `Client`, `Remote` and the middleware."""
