"""Scripts as people write them. Each builds h1 - s1 - s2 - h2, unless the test says otherwise."""

import socket
import subprocess
import sys
from textwrap import dedent, indent

import pytest

from tests.support.samples import noted
from topologies.errors import InputError
from topologies.mininet_reader.record import Request
from topologies.mininet_reader.topo import record
from topologies.reader import load_topology

IMPORTS = """\
import os, sys, time
from mininet.cli import CLI
from mininet.link import TCIntf, TCLink
from mininet.net import Mininet
from mininet.node import *
from mininet.topo import Topo
"""
NET = """\
net = Mininet(link=TCLink, controller=RemoteController)
s1, s2, h1, h2 = net.addSwitch("s1"), net.addSwitch("s2"), net.addHost("h1"), net.addHost("h2")
net.addLink(h1, s1); net.addLink(h2, s2)
core = net.addLink(s1, s2, bw=4)
"""
CLASS = """\
class Pair(Topo):
    def build(self, bw=4):
        s1, s2 = self.addSwitch("s1"), self.addSwitch("s2")
        self.addLink(self.addHost("h1"), s1)
        self.addLink(self.addHost("h2"), s2)
        self.addLink(s1, s2, bw=bw)
"""
MAIN = "def main():\n" + indent(NET + "net.start()\nCLI(net)\nnet.stop()\n", "    ")
GUARD = "if __name__ == '__main__':\n    "
MINIEDIT = """\
net = Mininet(topo=None, build=False, ipBase='10.0.0.0/8')
c0 = net.addController(name='c0', controller=Controller, protocol='tcp', port=6633)
s1, s2 = net.addSwitch('s1', cls=OVSKernelSwitch), net.addSwitch('s2', cls=UserSwitch)
h1 = net.addHost('h1', cls=CPULimitedHost, ip='10.0.0.1', defaultRoute=None)
h1.setCPUFrac(f=0.5, sched='cfs')
net.addLink(h1, s1); net.addLink(net.addHost('h2', cls=Host), s2)
net.addLink(s1, s2, cls=TCLink, **{'bw': 4})
net.build()
c0.start(); net.get('s1').start([c0]); net.get('s2').start([])
CLI(net)
"""


@pytest.fixture
def write(tmp_path):
    def written(*parts):
        (tmp_path / "lab.py").write_text(IMPORTS + "".join(map(dedent, parts)))
        return str(tmp_path / "lab.py")

    return written


def the_pair(script, mbps=4, **options):
    topology = load_topology(custom=script, **options)
    assert topology.switches == ("s1", "s2")
    assert [(k.ends, k.capacity_bps) for k in topology.links] == [(("s1", "s2"), mbps * 10**6)]
    assert [(host.name, host.switch) for host in topology.hosts] == [("h1", "s1"), ("h2", "s2")]
    return topology


SHAPES = {
    "plain": MAIN + GUARD + "main()",
    "unguarded": MAIN + "main()",
    "never called": MAIN,
    "never started": NET,
    "class only": CLASS,
    "class in main": CLASS + GUARD + "Mininet(Pair()).start()",
    "another topos": CLASS.replace("bw=4", "bw=1")
    + GUARD
    + "topos = [Pair(4)]; Mininet(topos[0]).start()",
    "python 2": CLASS + "topos = {'pair': Pair}\n" + GUARD + "print 'ready'",
    "miniedit": MINIEDIT,
    "insists on root": "if os.geteuid(): sys.exit('use sudo')\n" + NET,
    "kept up": NET + "net.start()\nwhile True:\n try: time.sleep(1)\n except: pass",
    "waits for a key": NET + "net.start()\ninput()",
    "waits before the start": CLASS + "net = Mininet(Pair())\ninput()\nnet.start()",
    "containernet": "from mininet.net import Containernet as Mininet\n"
    + NET.replace('addHost("h1")', 'addDocker("h1", dimage="debian")'),
    "the same twice": MAIN + "main(); main()",
    "changed later": NET + "net.start()\ncore.intf1.config(bw=1)\nnet.pingAll()\nnet.delLink(core)",
}


@pytest.mark.parametrize("shape", SHAPES)
def test_a_script_is_taken_as_it_is(write, shape):
    the_pair(write(SHAPES[shape]))


def test_an_uneven_link_gets_its_worse_direction(write):
    uneven = CLASS.replace("bw=bw", "intf=TCIntf, params1={'bw': 8}, params2={'bw': 1}")
    assert noted(the_pair(write(uneven, "topos = {'pair': Pair}"), 1), "worse direction: s1 - s2")


@pytest.mark.parametrize(
    "bw",
    [
        "bw = 9 / 2; print 'rate', bw",
        "bw = 9; bw /= 2; print >>sys.stderr, bw",
        "bw = len(range(9 / 2))",
        "bw = len(xrange(4))",
        "import ConfigParser; bw = 9 / 2",
        "if 1:\n        bw = 3\n\tbw += 1",
        "bw = int(9.0 / 2 * 2) - 5L",
    ],
)
def test_python_2_keeps_its_meaning(write, bw):
    assert noted(the_pair(write(bw + "\n", NET.replace("bw=4", "bw=bw"))), "read as Python 2")


def test_python_3_keeps_its_division(write):
    the_pair(write(NET.replace("bw=4", "bw=9 / 2")), 4.5)


def test_a_module_beside_the_script_is_found(write, tmp_path):
    (tmp_path / "topologies.py").write_text(IMPORTS + CLASS + "print 'old'\n")
    the_pair(write("from topologies import Pair\nMininet(Pair()).start()"))


def test_arguments_reach_the_script(write):
    script = write(CLASS, GUARD + "Mininet(Pair(int(sys.argv[2]))).start()")
    the_pair(script, 7, script_args="'a b' 7")
    the_pair(script, 6, topo="Pair,6")
    with pytest.raises(InputError, match=r"line 14: IndexError.*--script-args.*--topo Pair"):
        load_topology(custom=script)


def test_arguments_choose_the_main_part_over_topos(write):
    main = GUARD + "Mininet(Pair(int(sys.argv[1]))).start()"
    script = write(CLASS, "topos = {'pair': Pair}\n", main)
    the_pair(script, 4)
    the_pair(script, 7, script_args="7")


def test_the_main_part_is_read_if_topos_needs_a_value(write):
    main = GUARD + "Mininet(Pair(9 / 2)).start()"
    script = write(CLASS, "topos = {'pair': lambda bw: Pair(bw)}\n", main)
    assert noted(the_pair(script, 4.5), "its main part is read")


def test_one_of_several_networks_is_chosen_by_number(write):
    script = write(CLASS, "for bw in 2, 3:\n net = Mininet(Pair(bw)); net.start(); CLI(net)")
    with pytest.raises(InputError, match=r"--topo .* 1 \(Pair: 4 nodes, 3 links\), 2 \(Pair"):
        load_topology(custom=script)
    the_pair(script, 3, topo="2")


def test_nothing_is_run_signalled_or_overwritten(write, tmp_path):
    made, results = tmp_path / "made", tmp_path / "results"
    results.write_text("kept")
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as other:
        script = write(
            f"touch = 'touch {made}'\n",
            f"""
            import commands, multiprocessing, subprocess
            from mininet.util import errRun, quietRun
            os.system(touch); os.popen(touch).read(); commands.getoutput(touch)
            subprocess.check_output(touch, shell=True); subprocess.Popen(touch.split()).wait()
            quietRun(touch); errRun(touch); os.kill({other.pid}, 9)
            os.spawnlp(os.P_WAIT, 'touch', *touch.split()); os.execvp('touch', touch.split())
            multiprocessing.Process(target=open, args=('{made}', 'w')).start()
            """,
            NET,
            f"h1.cmd(touch); h1.popen(touch); net.start(); h2.pexec(touch); open('{results}', 'w')",
        )
        topology = the_pair(script)
        other.communicate(b"\n")
    assert (other.returncode, made.exists(), results.read_text()) == (0, False, "kept")
    assert noted(topology, "shell commands are not run: touch")


def test_no_file_is_changed_and_the_script_reads_what_it_wrote(write, tmp_path):
    for name in ("rate", "old"):
        (tmp_path / name).write_text("1")
    script = write(
        f"""
        import pathlib, shutil
        os.chdir('{tmp_path}')
        os.makedirs('logs/today'); open('logs/today/log', 'a').write('started')
        os.rename('old', 'older'); os.remove('old'); shutil.copy('old', 'copy'); shutil.rmtree('.')
        pathlib.Path('rate').write_text('4')
        """,
        NET.replace("bw=4", "bw=int(open('rate').read())"),
    )
    the_pair(script)
    files = {path.name: path.read_text() for path in tmp_path.iterdir() if path.name != "lab.py"}
    assert files == {"rate": "1", "old": "1"}
    with pytest.raises(InputError, match=r"line 7: a script cannot change .*new while it is read"):
        load_topology(custom=write(f"os.open('{tmp_path}/new', os.O_CREAT)"))
    assert not (tmp_path / "new").exists()


def test_no_connection_is_made(write):
    with socket.create_server(("127.0.0.1", 0)) as server:
        connect = f"import socket; socket.socket().connect({server.getsockname()})\n"
        with pytest.raises(InputError, match="line 7: a script cannot use the network"):
            load_topology(custom=write(connect, NET))
        assert noted(the_pair(write(NET, "net.start()\n", connect)), "read up to")
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


def test_a_missing_module_that_the_network_does_not_need_is_only_named(write):
    imports = "import no_plots.pyplot as plt\nfrom no_monitor import watch\n"
    use = "net.start(); CLI(net); watch(net); plt.show()"
    topology = the_pair(write(imports, NET.replace("=4", "=9 / 2"), use), 4.5)
    assert noted(topology, "the network is built without: no_plots, no_monitor")


def test_mininets_cleanup_does_nothing(write):
    # It is not called unless it has been replaced, since the real one kills by name.
    check = "from mininet.clean import cleanup\nassert 'clean' not in cleanup.__module__\n"
    the_pair(write(check, "cleanup()\n", NET))


def test_a_script_that_never_starts_a_network_is_stopped(write):
    script = write("while True:\n try: time.sleep(1)\n except: pass")
    recording = record(Request(script, None, [], limit_s=1))
    assert "lab.py, line" in recording.error
    assert "has started no network after 1 s" in recording.error


def test_addresses_routes_and_routers_are_recorded(write):
    script = write(
        NET,
        """
        r1 = net.addHost('r1', ip='10.1.0.1/24')
        net.addLink(r1, s1); net.addLink(r1, s2, params1={'ip': '10.2.0.1/25'})
        net.start()
        r1.cmd('echo 1 > /proc/sys/net/ipv4/ip_forward')
        h1.cmd('ifconfig h1-eth0 10.1.0.2 netmask 255.255.255.0; route add default gw 10.1.0.1')
        h2.cmd('ip addr flush dev h2-eth0 && ip addr add 10.2.0.2/25 dev h2-eth0')
        h2.cmd('ip route add 10.1.0.0/24 via 10.2.0.1')
        """,
    )
    network = record(Request(script, None, [])).network
    assert {end.name: end.addresses for k in network.links for end in k if end.addresses} == {
        "h1-eth0": ["10.1.0.2/255.255.255.0"],
        "h2-eth0": ["10.2.0.2/25"],
        "r1-eth0": ["10.1.0.1/24"],
        "r1-eth1": ["10.2.0.1/25"],
    }
    assert [(n.name, n.forwards, n.routes) for n in network.nodes if not n.is_switch] == [
        ("h1", False, {"default": "10.1.0.1"}),
        ("h2", False, {"10.1.0.0/24": "10.2.0.1"}),
        ("r1", True, {}),
    ]


def test_what_is_not_supported_is_named(write):
    script = write(
        NET,
        """
        net.addNAT().configDefault()
        net.start()
        h1.cmd('vconfig add h1-eth0 7'); h2.cmd('ip -6 addr add fc00::2/64 dev h2-eth0')
        h1.cmd('ip rule add from 10.0.0.1 table 1'); h2.cmd('iptables -A INPUT -j DROP')
        h2.cmd('/usr/lib/frr/ospfd -d')
        """,
    )
    topology = the_pair(script)
    on_hosts = "policy routing (h1)", "firewall rules (h2)", "routing daemons (h2)"
    for words in ("NAT (nat0)", "VLANs (h1)", "IPv6 (h2)", *on_hosts):
        assert noted(topology, f"not supported, and left out: {words}")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("import p4_helpers", "line 7: it imports p4_helpers, which is not installed"),
        ("from settings_ import BW\n" + NET.replace("=4", "=BW"), "line 7: it imports settings_"),
        ("from mininet.net import MininetWithWifi", "'MininetWithWifi'.* fork of Mininet"),
        ("from mn_wifi.net import Mininet_wifi as M; M()", "line 7: it is for mn_wifi, a fork"),
        ("sys.exit('no such mode')", r"line 7: the script exits \(no such mode\) before"),
        ("Mininet().start()", "its network has no hosts or switches"),
        ("n = input('how many?')", "line 7: the script asks for input"),
        ("print 'old'\nn = 1 / 0", "line 8: ZeroDivisionError"),
        ("n = 1", "it builds no network"),
        ("os._exit(0)", "the script ended Python"),
        (CLASS + "class Other(Pair): pass", "add --topo, and choose from Pair, Other"),
        (CLASS.replace("bw=4", "bw"), "required .*'bw': give the values after the name"),
    ],
)
def test_the_cause_is_named(write, text, message):
    with pytest.raises(InputError, match=rf"lab\.py.*{message}"):
        load_topology(custom=write(text))
