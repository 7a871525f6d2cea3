#!/usr/bin/env bash
# Reads "PID SIGNAL" and "PID gone" until the test binary ends, however it does. Then it stops
# the process groups that are left and removes the scratch folder given as its argument.
signals=()
while read -r pid signal; do
    if [ "$signal" = gone ]; then unset "signals[pid]"; else signals[pid]=$signal; fi
done
for pid in "${!signals[@]}"; do
    kill -s "${signals[pid]}" -- "-$pid"
    kill -s CONT -- "-$pid"
done
for pid in "${!signals[@]}"; do
    for _ in {1..100}; do
        kill -0 "$pid" || break
        sleep 0.05
    done
done
rm -rf "$1"
