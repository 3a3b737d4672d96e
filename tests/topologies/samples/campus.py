"""A file for `mn --custom`."""

from mininet.topo import Topo


class Campus(Topo):
    def build(self, bw=4):
        print("building the campus")
        left, right = self.addSwitch("s3"), self.addSwitch("s7")
        library = self.addSwitch("library", dpid="a1")
        self.addLink(left, right, bw=bw, delay="5ms", loss=0.1, max_queue_size=100)
        self.addLink(right, library, port1=9, port2=12345)
        self.addLink(self.addHost("h1"), left, bw=2.5, delay="1ms")
        self.addLink(library, self.addHost("h2", ip="192.168.7.2/24", mac="00:00:00:00:00:2A"))


topos = {"campus": Campus}
