"""The order port: connections, login, routing by symbol and delivery of reports."""
