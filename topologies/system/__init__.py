"""Linux calls, and running tools such as tc and ovs-vsctl."""
