// Loads etcd through its own client, as bench/throughput.py does from Python, and prints the timing.
package main

import (
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"log"
	"math/rand"
	"os"
	"sort"
	"strconv"
	"strings"
	"sync"
	"time"

	"go.etcd.io/etcd/clientv3"
)

var (
	endpoint = flag.String("endpoint", "", "the leader's address")
	work     = flag.String("work", "put", "put, get or transfer")
	callers  = flag.Int("callers", 256, "calls in flight")
	seconds  = flag.Float64("seconds", 5, "how long to run")
	count    = flag.Int("keys", 10000, "how many keys to choose from")
	step     = flag.Int("step", 1, "the distance between their numbers")
	ctx      = context.Background()
)

func keyOf(number int) string { return fmt.Sprintf("key/%012d", number**step) }

func valueWith(balance int) string { return fmt.Sprintf("%-256d", balance) }

func must[T any](result T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return result
}

func transfer(client *clientv3.Client, keys [2]string) {
	for {
		found := must(client.Txn(ctx).Then(clientv3.OpGet(keys[0]), clientv3.OpGet(keys[1])).Commit())
		var unchanged []clientv3.Cmp
		var writes []clientv3.Op
		for n, amount := range []int{-1, 1} {
			kv := found.Responses[n].GetResponseRange().Kvs[0]
			balance := must(strconv.Atoi(strings.TrimSpace(string(kv.Value))))
			unchanged = append(unchanged, clientv3.Compare(clientv3.ModRevision(keys[n]), "=", kv.ModRevision))
			writes = append(writes, clientv3.OpPut(keys[n], valueWith(balance+amount)))
		}
		if must(client.Txn(ctx).If(unchanged...).Then(writes...).Commit()).Succeeded {
			return
		}
	}
}

func main() {
	flag.Parse()
	client := must(clientv3.New(clientv3.Config{Endpoints: []string{*endpoint}}))
	must(client.Get(ctx, keyOf(0)))
	value, began := valueWith(1000000), time.Now()
	shares := make([][]float64, *callers)
	var group sync.WaitGroup
	for caller := range shares {
		group.Add(1)
		go func(caller int) {
			defer group.Done()
			random := rand.New(rand.NewSource(began.UnixNano() + int64(caller)))
			for started := time.Now(); started.Sub(began).Seconds() < *seconds; started = time.Now() {
				number := random.Intn(*count)
				switch *work {
				case "put":
					must(client.Put(ctx, keyOf(number), value))
				case "get":
					must(client.Get(ctx, keyOf(number)))
				case "transfer":
					other := (number + 1 + random.Intn(*count-1)) % *count
					transfer(client, [2]string{keyOf(number), keyOf(other)})
				}
				shares[caller] = append(shares[caller], time.Since(started).Seconds()*1000)
			}
		}(caller)
	}
	group.Wait()
	elapsed := time.Since(began).Seconds()
	var all []float64
	for _, share := range shares {
		all = append(all, share...)
	}
	sort.Float64s(all)
	calls := len(all)
	timing := []any{calls, float64(calls) / elapsed, all[calls/2], all[calls*99/100], all[calls-1]}
	must(0, json.NewEncoder(os.Stdout).Encode(timing))
}
