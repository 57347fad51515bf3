/*
 * The escrow of one resource in a service, with one agent in each block. docs/proof.md says what
 * this proves, and which function each step stands for.
 *
 * Wherever safety should not depend on a choice, the model makes every choice: any proposal, any
 * grant out of what is spare, any later epoch at any moment. No step waits. A member that has no
 * message from a peer goes on without it, and may do so even if it has one. That stands for
 * broken links and lost messages. A value affects nothing but the load, so where the code could
 * have one of several, the model has the highest.
 *
 * The printf statements tell the story of a violation. Spin lists any that never run, which
 * shows whether a size covers that event.
 */

#ifndef MEMBERS
#define MEMBERS 2
#endif
#ifndef UNITS                   /* In each member's even share. */
#define UNITS 1
#endif
#ifndef EPOCHS                  /* The highest number. Each incarnation counts afresh. */
#define EPOCHS 2
#endif
#ifndef CRASHES                 /* Of all members together. */
#define CRASHES 1
#endif
#ifndef STEADY                  /* So many members never crash, which makes a search smaller. */
#define STEADY 0
#endif
#ifndef CUTS                    /* Each halves the capacity. */
#define CUTS 1
#endif

/* -DFAULT=NAME breaks one rule, to show that the check notices. */
#define GRANT_FIRST     1       /* A grant is sent before the lower value is in force. */
#define NO_JOURNAL      2       /* A grant is sent before it is in the journal. */
#define PUBLISH_ONCE    3       /* Values are put in force before giving, and not again after. */
#define TRUST_DAMAGE    4       /* A damaged journal is taken for an even share. */
#define BEGIN_FIRST     5       /* An epoch begins before the values are in force. */
#define LATE_GRANT      6       /* A grant counts in a later epoch too. */
#define PARTIAL_RECOUNT 7       /* A recount goes ahead without some members. */
#define STALE_CAPACITY  8       /* An epoch ignores a cut that comes while it is under way. */
#define NO_INCARNATIONS 9       /* Incarnation sums are not compared. */

#ifndef FAULT
#define FAULT 0
#endif

#define WHOLE           (MEMBERS * UNITS)
#define NOBODY          255
#define INCOMPLETE      255
#define least(a, b)     ((a) < (b) -> (a) : (b))

/* Values are whole numbers: each cut halves what a unit is worth, and the last leaves it at 1. */
#define worth(units, cuts) ((units) << (CUTS - (cuts)))

#if MEMBERS < 2 || UNITS < 1 || EPOCHS < 1
#error "there must be two members, a unit and an epoch"
#elif WHOLE << CUTS > 254 || MEMBERS * CRASHES > 7
#error "values or incarnation sums would not fit a byte"
#endif

/* The step that a member takes next. A message bears the name of the step that hears it. */
mtype = { IDLE, ROLL_CALL, RECOUNT, LOWER, GIVE, SEND, TAKE };

/* The limiters. They outlive a crash. */
byte in_force[MEMBERS] = worth(UNITS, 0);
byte cuts_in_force[MEMBERS];    /* How many cuts the member knew of when it set that value. */

byte crashes;
byte incarnation[MEMBERS];

/* Step, epoch, sender, sender's incarnation, receiver's incarnation, and two numbers. */
chan inbox[MEMBERS] = [3 * (MEMBERS - 1) * EPOCHS * (CRASHES + 1)]
    of { mtype, byte, byte, byte, byte, byte, byte };

typedef Member {
    mtype next = IDLE;
    byte epoch;
    byte link[MEMBERS] = NOBODY; /* The incarnation of each peer that this epoch is played with. */
    byte held = UNITS;
    byte journal = UNITS;
    byte value = worth(UNITS, 0); /* Decided, and perhaps not yet in force. */
    byte cuts;                  /* How many it knows of, */
    byte epoch_cuts;            /* and how many it knew of when the epoch began. */
    byte sum;
    byte spare
};
Member member[MEMBERS];

#define crashes_left(who) (who < STEADY -> 0 : CRASHES - crashes)
#define my member[_pid]
#define unpublished \
    (my.value != in_force[_pid] || my.cuts != cuts_in_force[_pid] || my.journal != my.held)
#define each_peer(body) for (peer : 0 .. MEMBERS - 1) { if :: peer != _pid -> body :: else fi }
#define waiting(round, number, life) \
    inbox[_pid] ?? [round, eval(number), eval(peer), eval(life), eval(incarnation[_pid]), _, _]

/* Real incarnations are random. These are digits, so that sums of different ones differ. */
#define digit(who, life) ((life) << ((who) * CRASHES))

inline choose(result, low, high) {
    result = low;
    do
    :: result < high -> result++
    :: break
    od
}

/* The invariant: each value, as a fraction of the capacity that it was set for, adds up to 1 at
 * most. Only this step changes a limiter, so no other needs to check it. */
inline put_in_force() {
    d_step {
        in_force[_pid] = my.value;
        cuts_in_force[_pid] = my.cuts;
        for (peer : 0 .. MEMBERS - 1) { load = load + (in_force[peer] << cuts_in_force[peer]) }
        printf("member %d puts %d in force, of a capacity of %d\n",
               _pid, my.value, worth(WHOLE, my.cuts))
    };
    assert(load <= worth(WHOLE, 0))
}

inline publish() {
    my.journal = my.held;
    put_in_force()
}

/* The epoch works with the capacity that it began with, so a newer one must bound the result. */
inline write_back(used) {
    my.value = worth(used, my.epoch_cuts);
#if FAULT != STALE_CAPACITY
    my.value = least(my.value, worth(my.held, my.cuts))
#endif
}

inline send(round, first, second) {
    if
    :: my.link[peer] != NOBODY ->
        inbox[peer] !! round, my.epoch, _pid, incarnation[_pid], my.link[peer], first, second
    :: else
    fi
}

/* Read the peer's message into a and b, or else go on without the peer for this epoch. */
inline hear(round) {
    if
    :: waiting(round, my.epoch, my.link[peer]) ->
        inbox[_pid] ?? round, eval(my.epoch), eval(peer), eval(my.link[peer]),
                       eval(incarnation[_pid]), a, b
    :: my.link[peer] = NOBODY; a = 0; b = INCOMPLETE
    fi
}

inline end_epoch() {
    d_step {
        for (peer : 0 .. MEMBERS - 1) { my.link[peer] = NOBODY }
        my.next = IDLE; my.epoch_cuts = 0; my.sum = 0; my.spare = 0;
    }
}

/* A link joins two incarnations. The peer's may have died unnoticed, or be yet to start. */
inline pick_link() {
    choose(a, 0, incarnation[peer] + crashes_left(peer));
    my.link[peer] = (a >= incarnation[peer] || waiting(ROLL_CALL, my.epoch, a) -> a : NOBODY);
    send(ROLL_CALL, my.cuts, 0)
}

inline begin() {
    if
    :: inbox[_pid] ?? [TAKE, eval(my.epoch), _, _, _, _, _] ->
        printf("a grant is abandoned\n")
    :: else
    fi;
    end_epoch();
#if FAULT != BEGIN_FIRST
    publish();
#endif
    my.epoch++;
    choose(my.epoch, my.epoch, EPOCHS);
    printf("member %d begins epoch %d\n", _pid, my.epoch);
    my.epoch_cuts = my.cuts;
    each_peer(pick_link());
    my.next = ROLL_CALL
}

inline meet() {
    hear(ROLL_CALL);
    if
    :: my.link[peer] == NOBODY -> my.sum = INCOMPLETE
    :: else ->
        agreed = agreed && a == my.epoch_cuts;
        my.sum = (my.sum == INCOMPLETE -> INCOMPLETE : my.sum + digit(peer, my.link[peer]))
    fi
}

inline roll_call() {
    agreed = true;
    my.sum = digit(_pid, incarnation[_pid]);
    each_peer(meet());
    if
    :: agreed -> each_peer(send(RECOUNT, my.held, my.sum)); my.next = RECOUNT
    :: else -> end_epoch()      /* A peer has another version of the row. */
    fi
}

inline count() {
    hear(RECOUNT);
    total = total + a;
    agreed = agreed && b != INCOMPLETE && (b == my.sum || FAULT == NO_INCARNATIONS)
}

inline recount() {
    agreed = my.sum != INCOMPLETE;
    total = my.held;
    each_peer(count());
    if
    :: (agreed || FAULT == PARTIAL_RECOUNT) && total < WHOLE ->
        my.held = my.held + (WHOLE - total) / MEMBERS + (_pid == 0) * ((WHOLE - total) % MEMBERS);
        printf("a recount finds %d units, so member %d holds %d\n", WHOLE - total, _pid, my.held)
    :: else
    fi;
    my.sum = 0
}

/* All that is spare is given. A member that gives less is covered by a higher proposal. */
inline propose() {
    choose(my.spare, 0, my.held);
    printf("member %d holds %d and can spare %d\n", _pid, my.held, my.spare);
    write_back(my.held - my.spare);
    my.next = LOWER
}

inline lower() {
#if FAULT != GRANT_FIRST
    publish();
#endif
    my.next = GIVE
}

inline give() {
    my.held = my.held - my.spare;
    printf("member %d gives up %d and keeps %d\n", _pid, my.spare, my.held);
    if
    :: my.spare > 0 && my.cuts > my.epoch_cuts ->
        printf("the giver has had a cut in this epoch\n")
    :: else
    fi;
    write_back(my.held);
#if FAULT != NO_JOURNAL
    my.journal = my.held;
#endif
    my.next = SEND
}

inline grant() {
    choose(a, 0, my.spare);
    my.spare = my.spare - a;
    if
    :: a > 0 -> send(TAKE, a, 0)
    :: else                     /* To hear of no grant is the same as not to hear. */
    fi
}

inline send_grants() {
#if FAULT != GRANT_FIRST && FAULT != PUBLISH_ONCE
    put_in_force();             /* After a cut, giving can have lowered the value again. */
#endif
    each_peer(grant());
    my.spare = 0;
    my.next = TAKE
}

inline take_grant() {
    hear(TAKE);
#if FAULT == LATE_GRANT
    if
    :: waiting(TAKE, my.epoch - 1, incarnation[peer]) ->
        inbox[_pid] ?? TAKE, eval(my.epoch - 1), eval(peer), _, _, a, _
    :: else
    fi;
#endif
    total = total + a
}

inline take() {
    each_peer(take_grant());
    my.held = my.held + total;
    printf("member %d ends its epoch with %d\n", _pid, my.held);
    if
    :: total > 0 ->
        printf("a grant is taken\n")
    :: else
    fi;
    if
    :: total > 0 && incarnation[_pid] > 0 ->
        printf("the taker has been restarted\n")
    :: else
    fi;
    write_back(my.held);
    end_epoch()
}

inline cut() {
    my.cuts++;
    my.value = least(my.value, worth(my.held, my.cuts));
    printf("member %d learns that the capacity is %d\n", _pid, worth(WHOLE, my.cuts))
}

/* A member that is down is one that has restarted and has yet to take a step. */
inline restart() {
    if
    :: my.journal = (FAULT == TRUST_DAMAGE -> UNITS : 0) /* The journal is damaged. */
    :: my.journal = my.held     /* It crashed in a publish, between the journal and the limiter. */
    :: skip
    fi;
    crashes++;
    incarnation[_pid]++;
    my.epoch = 0;
    my.held = my.journal;
    my.value = worth(my.held, my.cuts); /* The most that a recalled value can be. */
    printf("member %d crashes, and restarts with %d\n", _pid, my.held);
    end_epoch()
}

#define for_later_life \
    (to_life > incarnation[peer] && crashes_left(peer) > 0 && from_life == incarnation[sender])
#define for_this_life (to_life == incarnation[peer] && ( \
    number > member[peer].epoch \
    || number == member[peer].epoch && from_life == member[peer].link[sender] \
    || FAULT == LATE_GRANT && kind == TAKE))

/* No part of the protocol. States that differ only in scratch variables, or in messages that no
 * one will ever read, become one. */
inline tidy() {
    d_step {
        for (peer : 0 .. MEMBERS - 1) {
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
        peer = 0; a = 0; b = 0; total = 0; load = 0; agreed = false;
        queued = 0; kind = 0; number = 0; sender = 0; from_life = 0; to_life = 0
    }
}

active [MEMBERS] proctype Agent() {
    byte peer, a, b, total, queued, number, sender, from_life, to_life;
    short load;
    mtype kind;
    bool agreed;

end:
    do
    :: atomic {
        if
        :: my.epoch < EPOCHS    -> begin()
        :: my.next == ROLL_CALL -> roll_call()
        :: my.next == RECOUNT   -> recount(); propose()
        :: my.next == LOWER     -> lower()
        :: my.next == GIVE      -> give()
        :: my.next == SEND      -> send_grants()
        :: my.next == TAKE      -> take()
        :: my.cuts < CUTS       -> cut()
        :: crashes_left(_pid)   -> restart()
        :: unpublished          -> publish() /* The service loop may do so at any time. */
        fi;
        tidy()
    }
    od
}
