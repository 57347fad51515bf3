// The lists beside the map. A name only ever enters the page as a text node.

const KINDS = { resources: "resource", parties: "party", agents: "agent" };
const SCALES = { resources: "capacity", parties: "demand" };
const MATCHES_MAX = 12;
const NAME_LETTERS_MAX = 120;

const byId = (id) => document.getElementById(id);
const number = (value) => (value === null ? "–" : value && value < 1e-4 ? value.toExponential(1) : String(Number(value.toPrecision(4))));
const percent = (value) => `${(100 * value).toFixed(1)}%`;
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
const shortened = (text) => (text.length > NAME_LETTERS_MAX ? `${text.slice(0, NAME_LETTERS_MAX)}…` : text);

function element(tag, children, className) {
  const made = document.createElement(tag);
  made.append(...children);
  if (className) made.className = className;
  return made;
}

function link(section, name) {
  const button = element("button", [shortened(name)], "name");
  Object.assign(button.dataset, { section, name });
  return button;
}

const figure = (text) => element("span", [text], "figure");

function table(rows, heads) {
  const line = (tag, cells) => element("tr", cells.map((cell) => element(tag, [cell].flat())));
  return element("table", [...(heads ? [line("th", heads)] : []), ...rows.map((row) => line("td", row))]);
}

// What has not changed stays in place, so that it keeps the focus and can be clicked.
function fill(id, children) {
  const holder = byId(id), fresh = holder.cloneNode();
  fresh.append(...children);
  if (!fresh.isEqualNode(holder)) holder.replaceChildren(...fresh.childNodes);
}

function fillSection(id, heading, rows, heads) {
  fill(id, rows.length ? [element("h2", [heading]), table(rows, heads)] : []);
}

function say(id, text, className = "") {
  Object.assign(byId(id), { textContent: text, className });
}

function showFigures(state) {
  document.title = `${state.title} – fairmesh`;
  say("title", state.title);
  say("omega", number(state.omega));
  say("bound", number(state.upper_bound));
  say("load", percent(state.max_load));
  say("revision", state.revision);
}

function showLists(state, resourceNames) {
  const { lost, patches, map } = state;
  const holder = (reason) => (resourceNames.has(reason) ? link("resources", reason) : shortened(reason));
  const losses = lost.first.map(([agent, reason]) => [state.partial ? shortened(agent) : link("agents", agent), reason]);
  fillSection("lost", `${counted(lost.count, "agent")} lost`, losses);
  const worst = (map?.worst ?? []).map((party) => [link("parties", party.name), figure(number(party.benefit)), holder(party.held_back_by)]);
  fillSection("worst", "Worst-off parties", worst, ["Party", "Benefit", "Held back by"]);
  fillSection("patches", "Latest patches", patches.map((patch) => [figure(patch.revision), describePatch(patch)]));
  const moved = (map?.moved_most ?? []).map(([agent, before, after]) => [link("agents", agent), figure(`${number(before)} → ${number(after)}`)]);
  fillSection("moved", `${counted(map?.moved ?? 0, "value")} changed`, moved);
}

function describePatch({ edits, rows }) {
  const lines = edits.map(([section, name, what]) => element("div", [link(section, name), `: ${what}`]));
  if (rows > edits.length) lines.push(`and ${counted(rows - edits.length, "more row")}`);
  return rows ? lines : "no row changed";
}

function showDetails(section, details, resourceNames) {
  const links = (kind) => details[kind].map((name) => element("div", [link(kind, name)]));
  const reason = details.held_back_by;
  const facts = {
    agents: () => [
      ["Value", details.lost ? `lost: ${details.lost}` : number(details.value)],
      ["Uses", links("resources")],
      ["Serves", links("parties")],
    ],
    resources: () => [
      [details.shared ? "This device's load" : "Load", details.capacity ? percent(details.load) : "it is down"],
      ...(details.ends ? [["Between", details.ends.map(shortened).join(" and ")]] : []),
      ["Capacity", number(details.capacity)],
    ],
    parties: () => [
      ["Benefit", !details.demand ? "it is idle" : details.shared ? "other devices serve it too" : number(details.benefit)],
      ["Demand", number(details.demand)],
      ...(details.limit === null ? [] : [["Limit", number(details.limit)]]),
      ...(reason ? [["Held back by", resourceNames.has(reason) ? link("resources", reason) : shortened(reason)]] : []),
    ],
  }[section]();
  const members = (details.largest ?? []).map(([agent, value]) => [link("agents", agent), figure(number(value))]);
  const heading = details.members > members.length ? `Largest of ${counted(details.members, "agent")}` : "Agents";
  fill("details", [table(facts), ...(members.length ? [table(members, [heading, "Value"])] : [])]);
}

// A name matches if it has every word. A link is also found by its two ends.
function showMatches(text, map) {
  const wanted = text.trim().toLowerCase(), words = wanted.split(/\s+/), exact = [], others = [];
  const { names, nodes } = map.layout, ends = new Map();
  map.links?.rows.forEach((row, i) => ends.set(row, `${nodes[map.links.ends[2 * i]]} ${nodes[map.links.ends[2 * i + 1]]}`));
  for (const section of wanted ? Object.keys(KINDS) : []) {
    names[section].forEach((name, index) => {
      const folded = `${name} ${(section === "resources" && ends.get(index)) || ""}`.toLowerCase();
      if (!words.every((word) => folded.includes(word))) return;
      (name.toLowerCase() === wanted ? exact : others).push([section, name]);
    });
  }
  const count = exact.length + others.length, shown = exact.concat(others).slice(0, MATCHES_MAX);
  const note = count ? `and ${(count - shown.length).toLocaleString("en")} more` : "No name has that in it.";
  const rows = table(shown.map(([section, name]) => [link(section, name), figure(KINDS[section])]));
  fill("found", wanted ? [rows, ...(count && count === shown.length ? [] : [element("p", [note], "note")])] : []);
}

function showLegend(map, isPartial) {
  const isLoad = map.colouring === "load", [low, high] = map.ranges[map.colouring];
  say("low", isLoad ? `${Math.round(100 * low)}%` : number(low));
  say("high", isLoad ? "100%" : number(high));
  byId("ramp").style.background = `linear-gradient(to right, ${RAMPS[map.colouring].map(css).join()})`;
  byId("moved-key").hidden = Boolean(map.links);
  const what = map.links
    ? isLoad ? "Wider links have more capacity, and dashed ones are down." : "Each link has the colour of the best-off party on it, so dark links are the scarce ones."
    : `Each dot is a ${KINDS[map.section]}.`;
  const where = map.layout.by_position ? "" : " The file gives no positions, so neighbours are drawn close together.";
  const whose = isPartial ? " The figures count this device's own agents only." : "";
  say("caption", `${what}${where}${whose} Drag to move, and scroll to zoom.`, "note");
}
