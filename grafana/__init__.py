"""Dashboards, their provisioning, and Prometheus's configuration and alert rules."""
