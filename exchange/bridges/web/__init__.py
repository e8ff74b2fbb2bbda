"""HTTP, WebSocket and the page. docs/http.md is their manual."""
