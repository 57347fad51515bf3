"""Cost per agent on a growing torus, with a TCP connection for each pair of neighbours."""

import fairmesh


def main() -> None:
    print("| Agents | Rounds | Messages per agent | Bytes per agent |\n|---|---|---|---|")
    for shape in ((20, 20), (40, 40), (50, 80)):
        torus = fairmesh.generate.grid(shape, torus=True)
        result = fairmesh.run(torus, "averaging", radius=2, mode="tasks", exact=False)
        assert result.status == "ok", result.cuts[0]
        agents = len(torus.agents)
        messages, size = result.messages / agents, result.bytes / agents
        print(f"| {agents:,} | {result.rounds} | {messages:g} | {size:,.0f} |")


if __name__ == "__main__":
    main()
