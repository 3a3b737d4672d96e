"""The os-ken (Ryu) side: OpenFlow connections, and messages to and from plain values."""
