// Wordcount prints the ten most frequent words of a UTF-8 file.
//
//	go run . --input=FILE --endpoint=localhost:8099 --environment_type=LOOPBACK
package main

import (
	"context"
	"flag"
	"fmt"
	"log"
	"reflect"
	"regexp"

	"github.com/apache/beam/sdks/v2/go/pkg/beam"
	_ "github.com/apache/beam/sdks/v2/go/pkg/beam/io/filesystem/local"
	"github.com/apache/beam/sdks/v2/go/pkg/beam/io/textio"
	"github.com/apache/beam/sdks/v2/go/pkg/beam/register"
	"github.com/apache/beam/sdks/v2/go/pkg/beam/runners/universal"
	"github.com/apache/beam/sdks/v2/go/pkg/beam/transforms/stats"
	"github.com/apache/beam/sdks/v2/go/pkg/beam/transforms/top"
)

var (
	input = flag.String("input", "", "The file whose words to count.")
	word  = regexp.MustCompile(`[A-Za-z']+`)
)

type tally struct {
	Word  string
	Count int
}

func init() {
	beam.RegisterType(reflect.TypeOf(tally{}))
	register.Function2x0(split)
	register.Function2x1(toTally)
	register.Function2x1(ranksLower)
	register.Function1x0(report)
	register.Emitter1[string]()
}

func split(line string, emit func(string)) {
	for _, found := range word.FindAllString(line, -1) {
		emit(found)
	}
}

func toTally(text string, count int) tally {
	return tally{Word: text, Count: count}
}

// ranksLower orders by count. Of two words with the same count, the later in the alphabet ranks lower.
func ranksLower(a, b tally) bool {
	if a.Count != b.Count {
		return a.Count < b.Count
	}
	return a.Word > b.Word
}

func report(best []tally) {
	for _, each := range best {
		fmt.Printf("%s: %d\n", each.Word, each.Count)
	}
}

func main() {
	flag.Parse()
	beam.Init()
	if *input == "" {
		log.Fatal("Name a file with --input.")
	}

	pipeline, scope := beam.NewPipelineWithRoot()
	words := beam.ParDo(scope, split, textio.Read(scope, *input))
	tallies := beam.ParDo(scope, toTally, stats.Count(scope, words))
	beam.ParDo0(scope, report, top.Largest(scope, tallies, 10, ranksLower))

	if _, err := universal.Execute(context.Background(), pipeline); err != nil {
		log.Fatal(err)
	}
}
