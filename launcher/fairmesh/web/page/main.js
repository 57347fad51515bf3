// Following the service, and acting on what the operator does.

const POLL_SECONDS = 0.4;

const map = new NetworkMap(byId("map"), (section, name) => choose(section, name, false));
let state = null, chosen = null, resourceNames = new Set(), shownStatus = null;

async function refresh() {
  const status = await ask("status"), summary = JSON.stringify({ ...status, messages: 0 });
  byId("live").hidden = false;
  if (summary !== shownStatus || !status.settled || state.revision !== status.revision) {
    const latest = await ask("map/state");
    if (latest.map && latest.map.layout !== map.layout?.id) {
      const layout = await ask("map/layout");
      if (layout.id !== latest.map.layout) return; // The shape has changed again.
      map.setLayout(layout);
      map.choose({});
      resourceNames = new Set(layout.names.resources);
      showMatches(byId("search").value, map);
    }
    [state, shownStatus] = [latest, summary];
    show();
    await refreshChosen();
  }
  const stuck = status.stuck_agents ? `, ${counted(status.stuck_agents, "callback")} stuck` : "";
  const lost = status.lost_agents ? `, ${status.lost_agents.toLocaleString("en")} lost` : "";
  const standing = `${status.settled ? "Settled" : "Working"}: ${counted(status.agents, "agent")}${lost}${stuck}`;
  say("standing", standing, lost || stuck ? "bad" : status.settled ? "good" : "busy");
}

function show() {
  showFigures(state);
  showLists(state, resourceNames);
  if (state.map) {
    map.setState(state.map);
    showLegend(map, state.partial);
  } else {
    map.clear();
    say("caption", "This device serves no party, so there is nothing to draw.", "note");
  }
}

async function follow() {
  for (;;) {
    const started = performance.now();
    try {
      if (!document.hidden) await refresh();
    } catch (error) {
      if (error.status === 401) return askForToken();
      [shownStatus, byId("live").hidden] = [null, false];
      say("standing", `No answer, so this may be out of date: ${error.message}`, "bad");
    }
    // A large network is asked less often.
    await new Promise((resolve) => setTimeout(resolve, Math.max(1000 * POLL_SECONDS, Math.min(performance.now() - started, 5000))));
  }
}

function askForToken() {
  if (sessionStorage.getItem("token")) say("login-note", "That is not the token. Try again.", "bad");
  sessionStorage.removeItem("token");
  [byId("live").hidden, byId("login").hidden] = [true, false];
  byId("token").focus();
}

async function choose(section, name, bringIntoView = true) {
  chosen = { section, name };
  say("chosen-name", `${KINDS[section]} ${shortened(name)}`);
  say("outcome", "");
  say("change-what", `New ${SCALES[section]}`);
  fill("details", []);
  [byId("chosen").hidden, byId("change").hidden, byId("amount").value] = [false, section === "agents", ""];
  byId("chosen").scrollIntoView({ block: "nearest" });
  await refreshChosen(bringIntoView);
}

async function refreshChosen(bringIntoView = false) {
  const asked = chosen;
  if (!asked) return;
  const details = await ask(`map/details?${new URLSearchParams(asked)}`).catch((error) => error);
  if (asked !== chosen) return;
  if (details instanceof Error) {
    fill("details", [element("p", [details.message], "bad")]);
    return map.choose({});
  }
  showDetails(asked.section, details, resourceNames);
  const index = map.links ? -1 : map.layout.names[asked.section].indexOf(asked.name);
  map.choose({ ...unpackEach(details.marks), ...(index >= 0 && { [asked.section]: [index] }) }, bringIntoView);
}

byId("login").onsubmit = (event) => {
  event.preventDefault();
  // A header cannot hold other letters, and no token has them.
  sessionStorage.setItem("token", byId("token").value.trim().replace(/[^!-~]/g, "?") || "?");
  [byId("token").value, byId("login").hidden] = ["", true];
  follow();
};

byId("change").onsubmit = async (event) => {
  event.preventDefault();
  const { section, name } = chosen;
  try {
    const accepted = await sendPatch({ [section]: { [name]: { [SCALES[section]]: byId("amount").valueAsNumber } } });
    say("outcome", [`Accepted as revision ${accepted.revision}.`, ...accepted.warnings].join(" "), "good");
  } catch (error) {
    say("outcome", error.status ? `Refused: ${error.message}` : "No answer. The revision tells whether it was applied.", "bad");
  }
};

byId("close").onclick = () => {
  [chosen, byId("chosen").hidden] = [null, true];
  map.choose({});
};

byId("fit").onclick = () => map.showAll();
byId("search").oninput = () => map.layout && showMatches(byId("search").value, map);
byId("search").onkeydown = (event) => {
  if (event.key === "Enter") byId("found").querySelector(".name")?.click();
};

document.addEventListener("click", ({ target }) => {
  if (!target.matches(".name")) return;
  if (target.closest("#found")) {
    byId("search").value = "";
    fill("found", []);
  }
  choose(target.dataset.section, target.dataset.name);
});

document.addEventListener("change", ({ target }) => {
  if (target.name !== "colour") return;
  map.colouring = target.value;
  if (state) show();
});

map.colouring = document.querySelector("[name=colour]:checked").value;
follow();
