import { ask } from "./api.js";
import { byId, say } from "./dom.js";
import { Events } from "./events.js";
import { Flows } from "./flows.js";
import { Links } from "./links.js";
import { NetworkMap } from "./map.js";
import { Reservations } from "./reservations.js";

const POLL_MS = 1000;

const pause = () => new Promise((resolve) => setTimeout(resolve, POLL_MS));
const counted = (count, one, many = `${one}s`) => `${count} ${count === 1 ? one : many}`;

async function get(path) {
  const reply = await ask("GET", path);
  if (!reply.ok) throw new Error(reply.body.reason);
  return reply;
}

async function load(path) {
  for (;;) {
    try {
      return (await get(path)).body;
    } catch {
      say("loading", "The broker is not answering. Trying again…");
      await pause();
    }
  }
}

function draw() {
  map.draw({ links: links.all, reservation: reservations.chosen, arc: links.arc, busyHosts: flows.busyHosts });
  reservations.draw();
  flows.draw(events.moments);
  links.draw(events.moments);
  events.draw();
}

async function update() {
  try {
    const [linkList, reservationList] = await Promise.all([get("/v1/links"), get("/v1/reservations"), flows.refresh()]);
    links.update(linkList.body);
    reservations.all = reservationList.body;
    flows.notePromises();
    const { away } = linkList;
    say("health", away ? `The broker of area ${away} is unreachable: its links and reservations are not shown.` : "");
  } catch {
    return say("health", "This broker is not answering. The page shows old data.");
  }
  draw();
}

// One update at a time, so that an old reply cannot overwrite a newer one.
let updated = Promise.resolve();
const updateInTurn = () => (updated = updated.then(update).catch(reportError));

function refresh() {
  draw();
  updateInTurn();
}

const topology = await load("/v1/topology");
const profiles = await load("/v1/profiles");
say("network", topology.name);
document.title = `qoslab ${topology.name}`;
const { switches, hosts } = topology;
say("size", [counted(switches.length, "switch", "switches"), counted(topology.links.length, "link"), counted(hosts.length, "host")].join(", "));
byId("loading").hidden = true;
document.querySelector("main").hidden = false;

const events = new Events();
const links = new Links(topology, refresh);
const reservations = new Reservations(topology, profiles, refresh);
const flows = new Flows(topology, profiles, reservations, refresh);
const map = new NetworkMap(byId("map"), topology, (arc) => links.choose(arc));
for (;;) await Promise.all([updateInTurn(), pause()]);
