/*
 * The escrow of one resource in a service. docs/proof.md says what this proves, and which function
 * each step stands for.
 *
 * Wherever safety should not depend on a choice, the model makes every choice: any proposal, any
 * grant out of what is spare, any later epoch at any moment. No step waits. A block that has no
 * message from a peer goes on without it, and may do so even if it has one. That stands for
 * broken links and lost messages. It goes on without a callback too, which is then stuck. Where
 * the code could have one of several values, the model has the highest.
 *
 * The printf statements tell the story of a violation. Spin lists any that never run, which
 * shows whether a size covers that event. It does not look inside a d_step.
 */

#ifndef BLOCKS
#define BLOCKS 2
#endif
#ifndef AGENTS                  /* They are dealt to the blocks in turn. */
#define AGENTS BLOCKS
#endif
#ifndef UNITS                   /* That each member holds at first. */
#define UNITS 1
#endif
#ifndef EPOCHS                  /* The highest number. Each incarnation counts afresh. */
#define EPOCHS 2
#endif
#ifndef CRASHES                 /* Of all blocks together. */
#define CRASHES 0
#endif
#ifndef STEADY                  /* So many blocks never crash, which makes a search smaller. */
#define STEADY 0
#endif
#ifndef DAMAGE                  /* Whether a crash may lose the journal. */
#define DAMAGE 1
#endif
#ifndef CUTS                    /* Each halves the capacity. */
#define CUTS 0
#endif
#ifndef LEAVES                  /* Whether the last agent leaves. */
#define LEAVES 0
#endif
#ifndef JOINS                   /* Whether it joins: for the first time, or after it has left. */
#define JOINS 0
#endif
#ifndef FRESH                   /* Whether a restart may forget the patches, as --fresh does. */
#define FRESH 0
#endif

/* -DFAULT=NAME breaks one rule, to show that the check notices. */
#define GRANT_FIRST       1     /* A grant is sent before the lower value is in force. */
#define NO_JOURNAL        2     /* A grant is sent before it is in the journal. */
#define RISE_BEFORE_FALL  3     /* One report lowers a giver again and raises a taker. */
#define PUBLISH_ONCE      4     /* Giving lowers a giver again, and grants do not wait for that. */
#define GIVE_IN_USE       5     /* Values are lowered before giving, and not looked at again. */
#define STUCK_GIVES       6     /* A stuck agent gives like any other. */
#define TRUST_DAMAGE      7     /* A damaged journal is taken for an even share. */
#define BEGIN_FIRST       8     /* An epoch begins, and counts, before the values are in force. */
#define LATE_GRANT        9     /* A grant counts in a later epoch too. */
#define PARTIAL_RECOUNT   10    /* A recount goes ahead without some blocks. */
#define STUCK_RECOUNT     11    /* A recount goes ahead although a member is stuck. */
#define STALE_CAPACITY    12    /* An epoch ignores a cut that comes while it is under way. */
#define NO_INCARNATIONS   13    /* Incarnation sums are not compared. */
#define NO_RECORD         14    /* A leaver is forgotten as soon as its call with 0 starts. */
#define RECORD_IN_JOURNAL 15    /* The record of open limiters is lost with the journal. */
#define FRESH_FORGETS     16    /* The record of open limiters is lost in a fresh start. */
#define LEAVER_RECOUNT    17    /* A recount goes ahead although a leaver is stuck. */
#define EARLY_RELEASE     18    /* A leaver is released before its callback has returned from 0. */
#define UNKNOWN_MEMBERS   19    /* A peer gets shares although none of its members is known. */
#define FRESH_DROPS_ADDED 20    /* A fresh start forgets the agents that patches added. */

#ifndef FAULT
#define FAULT 0
#endif

/* What a block knows of the last agent. It learns these in order, and may miss some. An agent
 * that has never been a member counts as released. */
#define FOUNDER  0
#define LEAVING  1
#define RELEASED 2
#define JOINED   3

#define LAST            (AGENTS - 1)
#define FIRST_STANDING  (JOINS && !LEAVES -> RELEASED : FOUNDER)
#define FOUNDERS        (AGENTS - (JOINS && !LEAVES))
#define WHOLE           (FOUNDERS * UNITS)
#define NONE            255
#define INCOMPLETE      255
#define home(agent)     ((agent) % BLOCKS)
#define least(a, b)     ((a) < (b) -> (a) : (b))
#define most(a, b)      ((a) > (b) -> (a) : (b))

/* Values are whole numbers: each cut halves what a unit is worth, and the last leaves it at 1. */
#define worth(units, cuts) ((units) << (CUTS - (cuts)))
#define units_for(value, cuts) (((value) + worth(1, cuts) - 1) / worth(1, cuts))

#if AGENTS < 2 || AGENTS < BLOCKS || AGENTS > 2 * BLOCKS || UNITS < 1 || EPOCHS < 1
#error "there must be two agents, one or two in each block, a unit and an epoch"
#elif WHOLE << 2 * CUTS > 254 || BLOCKS > 3 || CRASHES > 2
#error "values or incarnation sums would not fit a byte"
#endif

/* The step that a block takes next. A message bears the name of the step that hears it. */
mtype = { IDLE, ROLL_CALL, RECOUNT, LOWER, GIVE, TAKE };

/* The limiters, which outlive a crash. Each is the highest value that may be in force, scaled
 * from the capacity that it was set for to the first capacity. */
byte in_force[AGENTS];

byte crashes;
byte incarnation[BLOCKS];
bool released;                  /* Whether the last agent's block has said that it has stopped. */

/* Step, epoch, sender, sender's incarnation, receiver's incarnation, and two numbers. */
chan inbox[BLOCKS] = [3 * (BLOCKS - 1) * EPOCHS * (CRASHES + 1) + 1]
    of { mtype, byte, byte, byte, byte, byte, byte };

typedef Agent {
    byte held;
    byte journal;
    bool recorded;              /* On disk, apart from the journal: its limiter may be open. */
    byte value;                 /* Decided, and perhaps not yet published. */
    byte latest;                /* The last that its callback was given in this incarnation. */
    byte lowered;               /* The one that it published in order to give. */
    bool playing;               /* It was a member when the epoch began, and has not left since. */
    byte spare
};
Agent agents[AGENTS];

typedef Block {
    mtype next = IDLE;
    byte epoch;
    byte link[BLOCKS] = NONE;   /* The incarnation of each peer that this epoch is played with. */
    byte standing = FIRST_STANDING;
    byte cuts;                  /* How many it knows of, */
    byte epoch_cuts;            /* how many it knew of when the epoch began, */
    byte published_cuts;        /* and how many when it last published. */
    byte count;                 /* What its members held when the epoch began. */
    byte members;               /* Its own, and from the roll call on those of all who answered. */
    byte sum;
    bool stranger               /* Whether the last block stated only a member that is unknown. */
};
Block blocks[BLOCKS];

#define my blocks[me]
#define its agents[agent]
#define crashes_left(who) (who < STEADY -> 0 : CRASHES - crashes)
#define is_member(agent) (agent != LAST || my.standing == FOUNDER || my.standing == JOINED)
#define in_row(block) (block != LAST || my.standing != RELEASED)

/* A rise counts from the start of its call, so only a fall has a return that matters. */
#define falling(agent) (agents[agent].latest != NONE \
    && in_force[agent] > agents[agent].latest << blocks[home(agent)].published_cuts)

#define unpublished(agent) (agents[agent].journal != agents[agent].held \
    || (is_member(agent) || agents[agent].recorded) && agents[agent].value != agents[agent].latest)
#define any_agent(condition) (condition(me) || me + BLOCKS < AGENTS && condition((me + BLOCKS)))
#define has_news (my.cuts != my.published_cuts || any_agent(unpublished))

/* Spin lets no loop end right before a d_step, or at the end of one, so a skip follows each. */
#define each(index, count, condition, body) \
    for (index : 0 .. count - 1) { if :: condition -> body :: else fi }; skip
#define each_peer(body)   each(peer, BLOCKS, peer != me, body)
#define each_linked(body) each(peer, BLOCKS, my.link[peer] != NONE, body)
#define each_agent(body)  each(agent, AGENTS, home(agent) == me, body)
#define each_player(body) each(agent, AGENTS, home(agent) == me && its.playing, body)

#define waiting(round, number, life) \
    inbox[me] ?? [round, eval(number), eval(peer), eval(life), eval(incarnation[me]), _, _]

/* Real incarnations are random. These are digits, so that sums of different ones differ. */
#define digit(who, life) (((life) + 1) << (2 * (who)))

inline choose(result, low, high) {
    result = low;
    do
    :: result < high -> result++
    :: break
    od;
    skip
}

/* ---- Callbacks ---- */

inline start_call() {
    if
    :: is_member(agent) || its.recorded ->
        if
        :: its.value != its.latest -> printf("agent %d is called with %d\n", agent, its.value)
        :: else
        fi;
        its.recorded = (FAULT == NO_RECORD -> is_member(agent) : its.recorded || its.value > 0);
        its.latest = its.value;
        in_force[agent] = most(in_force[agent], its.value << my.cuts)
    :: else
    fi
}

/* The invariant: each value, as a fraction of the capacity that it was set for, adds up to 1 at
 * most. Only this raises a limiter, so nothing else needs to check it. All calls start at once,
 * which is worse than any order of them. */
inline start_calls() {
    d_step {
        my.published_cuts = my.cuts;
        each_agent(start_call());
        load = 0;
        for (agent : 0 .. LAST) { load = load + in_force[agent] }
        printf("the load in force is %d of %d\n", load, worth(WHOLE, 0))
    };
    assert(load <= worth(WHOLE, 0))
}

/* Every call that the agent has been given returns. */
inline finish_call() {
    printf("agent %d returns from its call with %d\n", agent, its.latest);
    in_force[agent] = its.latest << my.published_cuts;
    its.recorded = its.recorded && (its.latest > 0 || FAULT == NO_RECORD)
}

inline maybe_finish_call() {
    if
    :: falling(agent) -> finish_call()
    :: skip
    fi
}

inline finish_calls() {
    each_agent(maybe_finish_call())
}

inline write_journal() {
    d_step { each_agent(its.journal = its.held) }
}

/* An epoch that goes on after this takes any agent that is still falling for stuck. */
inline publish() {
    write_journal();
    start_calls();
    finish_calls()
}

/* ---- Epochs ---- */

/* The epoch works with the capacity that it began with, so a newer one must bound the result. */
inline write_back(used) {
    its.value = worth(used, my.epoch_cuts);
#if FAULT != STALE_CAPACITY
    its.value = least(its.value, worth(its.held, my.cuts))
#endif
}

inline send(round, first, second) {
    if
    :: my.link[peer] != NONE ->
        inbox[peer] !! round, my.epoch, me, incarnation[me], my.link[peer], first, second
    :: else
    fi
}

/* Read the peer's message into a and b, or else go on without the peer for this epoch. */
inline hear(round) {
    if
    :: waiting(round, my.epoch, my.link[peer]) ->
        inbox[me] ?? round, eval(my.epoch), eval(peer), eval(my.link[peer]),
                     eval(incarnation[me]), a, b
    :: my.link[peer] = NONE; a = 0; b = INCOMPLETE
    fi
}

inline end_epoch() {
    d_step {
        for (peer : 0 .. BLOCKS - 1) { my.link[peer] = NONE }
        each_agent(its.playing = false; its.spare = 0; its.lowered = 0);
        my.next = IDLE; my.epoch_cuts = 0; my.count = 0; my.members = 0; my.sum = 0;
        my.stranger = false
    }
}

/* The epoch's copy of the shares is these totals, and the agents that are playing. */
inline copy_share() {
    its.playing = is_member(agent);
    my.members = my.members + its.playing;
    my.count = my.count + its.held
}

/* A link joins two incarnations. The peer's may have died unnoticed, or be yet to start. */
inline pick_link() {
    if
    :: in_row(peer) ->
        choose(a, 0, incarnation[peer] + crashes_left(peer));
        my.link[peer] = (a >= incarnation[peer] || waiting(ROLL_CALL, my.epoch, a) -> a : NONE);
        my.sum = (my.link[peer] == NONE -> INCOMPLETE : my.sum);
        send(ROLL_CALL, my.members, (me == LAST && my.standing == JOINED))
    :: else
    fi
}

inline begin() {
    if
    :: inbox[me] ?? [TAKE, eval(my.epoch), _, _, _, _, _] -> printf("a grant is abandoned\n")
    :: else
    fi;
    end_epoch();
    my.epoch++;
    choose(my.epoch, my.epoch, EPOCHS);
    d_step {
        printf("block %d begins epoch %d\n", me, my.epoch);
        my.epoch_cuts = my.cuts;
        my.sum = digit(me, incarnation[me]);
        each_agent(copy_share());
        my.next = ROLL_CALL
    };
    each_peer(pick_link())
}

/* A stranger could drop out of our view of the row while it still had a share. */
inline meet() {
    hear(ROLL_CALL);
    my.members = my.members + a;
    if
    :: b == true && my.standing != JOINED && FAULT != UNKNOWN_MEMBERS ->
        printf("block %d knows none of the members of block %d\n", me, peer);
        my.stranger = true
    :: else
    fi;
    my.sum = (my.sum == INCOMPLETE || b == INCOMPLETE || my.stranger
              -> INCOMPLETE : my.sum + digit(peer, my.link[peer]))
}

inline roll_call() {
    each_linked(meet())
}

/* After a crash or a patch, a stuck agent may be using more than it holds. */
inline hold_up_if_stuck() {
    if
    :: falling(agent) && FAULT != (its.playing -> STUCK_RECOUNT : LEAVER_RECOUNT) ->
        printf("agent %d is stuck, and holds up the recount\n", agent);
        my.sum = INCOMPLETE
    :: else
    fi
}

inline send_count() {
#if FAULT != BEGIN_FIRST
    publish();
    each_agent(hold_up_if_stuck());
#endif
    each_peer(send(RECOUNT, my.count, my.sum));
    my.next = RECOUNT
}

inline add_count() {
    hear(RECOUNT);
    total = total + a;
    agreed = agreed && b != INCOMPLETE && (b == my.sum || FAULT == NO_INCARNATIONS)
}

inline add_part() {
    its.held = its.held + total / my.members + (agent == 0) * (total % my.members);
    printf("a recount finds %d units, so agent %d holds %d\n", total, agent, its.held)
}

inline recount() {
    agreed = my.sum != INCOMPLETE;
    total = my.count;
    each_linked(add_count());
    if
    :: (agreed || FAULT == PARTIAL_RECOUNT) && total < WHOLE ->
        total = WHOLE - total;
        each_player(add_part())
    :: else
    fi;
    my.count = 0; my.members = 0; my.sum = 0; my.next = LOWER
}

/* All that is spare is offered. An agent that offers less is covered by a higher proposal. */
inline propose_for_agent() {
    choose(its.spare, 0, its.held);
    printf("agent %d holds %d and can spare %d\n", agent, its.held, its.spare);
    write_back(its.held - its.spare);
#if FAULT != RISE_BEFORE_FALL && FAULT != PUBLISH_ONCE
    its.value = least(its.value, worth(its.held - its.spare, my.cuts));
#endif
    its.lowered = its.value
}

inline propose() {
    each_player(propose_for_agent())
}

inline exempt_if_stuck() {
    if
    :: falling(agent) && FAULT != STUCK_GIVES ->
        printf("agent %d is stuck, and gives nothing\n", agent);
        its.spare = 0
    :: else
    fi;
    its.lowered = (its.spare > 0 -> its.lowered : 0) /* Which only makes the search smaller. */
}

inline lower() {
#if FAULT != GRANT_FIRST
    publish();
    each_player(exempt_if_stuck());
#endif
    my.next = GIVE
}

inline give_spare() {
#if FAULT != RISE_BEFORE_FALL && FAULT != PUBLISH_ONCE && FAULT != GIVE_IN_USE
    a = its.held - least(its.held, units_for(its.lowered, my.cuts));
    if
    :: a < its.spare -> printf("agent %d keeps what is still in use\n", agent); its.spare = a
    :: else
    fi;
#endif
    its.held = its.held - its.spare;
    total = total + its.spare;
    printf("agent %d gives up %d and keeps %d\n", agent, its.spare, its.held)
}

inline deal() {
    b = (its.spare > 0 -> 0 : total);
    choose(a, 0, b);
    total = total - a;
    its.held = its.held + a;
    its.spare = 0;
    its.lowered = 0;
    if
    :: a > 0 -> printf("agent %d takes %d within its block\n", agent, a)
    :: else
    fi;
    write_back(its.held)
}

inline give() {
    each_player(give_spare());
    each_player(deal())
}

inline grant() {
    b = (peer == LAST && my.stranger -> 0 : total);
    choose(a, 0, b);
    total = total - a;
    if
    :: a > 0 -> send(TAKE, a, 0)
    :: else                     /* To hear of no grant is the same as not to hear. */
    fi
}

inline send_grants() {
#if FAULT == RISE_BEFORE_FALL
    publish();                  /* Which protects the takers of other blocks, and only those. */
    each_player(total = (falling(agent) -> 0 : total));
#elif FAULT != NO_JOURNAL
    write_journal();
#endif
    each_linked(grant());
    my.stranger = false;
    my.next = TAKE
}

inline take_grant() {
    hear(TAKE);
#if FAULT == LATE_GRANT
    if
    :: waiting(TAKE, my.epoch - 1, incarnation[peer]) ->
        inbox[me] ?? TAKE, eval(my.epoch - 1), eval(peer), _, _, a, _
    :: else
    fi;
#endif
    total = total + a
}

/* The block's last agent has the rest, which is dropped if that agent has left. */
inline take_part() {
    b = (agent + BLOCKS > LAST -> total : 0);
    choose(a, b, total);
    total = total - a;
    its.held = its.held + a;
    if
    :: a > 0 -> printf("a grant is taken, so agent %d holds %d\n", agent, its.held)
    :: else
    fi;
    if
    :: a > 0 && incarnation[me] > 0 -> printf("the taker has been restarted\n")
    :: else
    fi;
    write_back(its.held)
}

inline take() {
    each_peer(take_grant());
    each_player(take_part());
    end_epoch()
}

/* ---- Patches and crashes ---- */

inline cut() {
    d_step {
        my.cuts++;
        each_agent(its.value = least(its.value, worth(its.held, my.cuts)));
        printf("block %d learns that the capacity is %d\n", me, worth(WHOLE, my.cuts))
    }
}

/* Where the last agent shares a block, that block is in the row anyway, and it alone need know. */
#define concerned (me == home(LAST) || AGENTS == BLOCKS)
#define may_learn_leave (LEAVES && concerned && my.standing == FOUNDER)
#define may_learn_join (JOINS && concerned && my.standing != JOINED)
#define may_learn_release (released && concerned && my.standing < RELEASED)
#define may_release (me == home(LAST) && my.standing == LEAVING \
    && (FAULT == EARLY_RELEASE || !agents[LAST].recorded && !falling(LAST)))

/* A share belongs to one membership, so even the journal's is void. The epoch goes on. */
inline regroup(news) {
    d_step {
        my.standing = news;
        agent = LAST;
        if
        :: me == home(LAST) ->
            its.held = 0; its.journal = 0; its.value = 0;
            its.playing = false; its.spare = 0; its.lowered = 0
        :: else
        fi
    }
}

inline leave() {
    printf("block %d learns that agent %d leaves\n", me, LAST);
    regroup(LEAVING)
}

inline join() {
    printf("block %d learns that agent %d joins\n", me, LAST);
    regroup(JOINED)
}

inline release() {
    printf("block %d holds agent %d to have stopped\n", me, LAST);
    released = true;
    regroup(RELEASED)
}

inline recall() {
    if
    :: falling(agent) -> printf("the crash comes inside a call of agent %d\n", agent)
    :: else
    fi;
    its.held = its.journal;
    its.value = worth(its.held, my.cuts); /* The most that a recalled value can be. */
    its.latest = NONE
}

inline lose_journal() {
    its.journal = (FAULT == TRUST_DAMAGE && is_member(agent) -> UNITS : 0);
    its.recorded = its.recorded && FAULT != NO_RECORD && FAULT != RECORD_IN_JOURNAL
}

/* The block goes back to its first rows. An agent that a patch added becomes a leaver, and only a
 * later release counts for it. */
inline start_fresh() {
    printf("the block starts fresh\n");
    each_agent(lose_journal(); its.recorded = its.recorded && FAULT != FRESH_FORGETS);
    if
    :: FIRST_STANDING == RELEASED && my.standing != RELEASED && FAULT != FRESH_DROPS_ADDED ->
        my.standing = LEAVING;
        released = false
    :: else -> my.standing = FIRST_STANDING
    fi
}

/* A block that is down is one that has restarted and has yet to take a step. */
inline restart() {
    printf("block %d crashes\n", me);
    if
    :: skip
    :: write_journal()          /* It crashed in a publish, between the journal and the calls. */
    :: DAMAGE -> printf("the journal is lost\n"); each_agent(lose_journal())
    :: FRESH -> start_fresh()
    fi;
    each_agent(recall());
    d_step {
        crashes++;
        incarnation[me]++;
        my.epoch = 0;
        my.published_cuts = 0
    };
    end_epoch()
}

#define for_later_life \
    (to_life > incarnation[peer] && crashes_left(peer) > 0 && from_life == incarnation[sender])
#define for_this_life (to_life == incarnation[peer] && ( \
    number > blocks[peer].epoch \
    || number == blocks[peer].epoch && from_life == blocks[peer].link[sender] \
    || FAULT == LATE_GRANT && kind == TAKE))

/* No part of the protocol. States that differ only in scratch variables, or in messages that no
 * one will ever read, become one. */
inline tidy() {
    d_step {
        for (peer : 0 .. BLOCKS - 1) {
            queued = len(inbox[peer]);
            for (total : 1 .. queued) {
                inbox[peer] ? kind, number, sender, from_life, to_life, a, b;
                if
                :: for_later_life || for_this_life ->
                    inbox[peer] ! kind, number, sender, from_life, to_life, a, b
                :: else
                fi
            }
        }
        peer = 0; agent = 0; a = 0; b = 0; total = 0; load = 0; agreed = false;
        queued = 0; kind = 0; number = 0; sender = 0; from_life = 0; to_life = 0
    }
}

proctype Run(byte me) {
    byte peer, agent, a, b, total, queued, number, sender, from_life, to_life;
    short load;
    mtype kind;
    bool agreed;

end:
    do
    :: atomic {
        if
        :: my.epoch < EPOCHS && is_member(me) -> begin()
        :: my.next == ROLL_CALL               -> roll_call(); send_count()
        :: my.next == RECOUNT                 -> recount()
        :: my.next == LOWER                   -> propose(); lower()
        :: my.next == GIVE                    -> give(); send_grants()
        :: my.next == TAKE                    -> take()
        :: my.cuts < CUTS                     -> cut()
        :: may_learn_leave                    -> leave()
        :: may_learn_join                     -> join()
        :: may_release || may_learn_release   -> release()
        :: crashes_left(me)                   -> restart()
        :: any_agent(falling)                 -> finish_calls()
        :: has_news                           -> publish() /* The service loop may at any time. */
        fi;
        tidy()
    }
    od
}

init {
    byte agent;
    atomic {
        for (agent : 0 .. FOUNDERS - 1) {
            its.held = UNITS; its.journal = UNITS; its.recorded = true;
            its.value = worth(UNITS, 0); its.latest = its.value;
            in_force[agent] = its.value
        }
        for (agent : 0 .. BLOCKS - 1) { run Run(agent) }
    }
}
