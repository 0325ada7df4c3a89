package cron

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
)

var (
	year = regexp.MustCompile(`^(19|2\d)\d\d`)
	// weekdayNumber matches the ends of ranges and single days, but no step.
	weekdayNumber = regexp.MustCompile(`(?:^|[,-])0*(\d+)`)
)

// CheckDialect refuses an expression that another scheduler reads as other times than Parse does. It is for new
// input only: Parse takes such an expression, so that a stored job keeps its schedule.
func CheckDialect(expression string) error {
	if len(expression) > maxSize {
		return nil // Parse refuses it
	}
	words := strings.Fields(strings.ToLower(expression))
	if len(words) > 0 && strings.Contains(words[0], "=") {
		words = words[1:]
	}
	if cause := otherReading(words); cause != "" {
		return fmt.Errorf("%w %.80q: %s", ErrInvalid, expression, cause)
	}
	return nil
}

func otherReading(words []string) string {
	switch {
	case len(words) > 0 && strings.HasPrefix(words[0], "rate("):
		return "that is AWS's form; write an interval as in @every 5m"
	case len(words) > 0 && strings.HasPrefix(words[0], "cron("):
		inner := strings.TrimSuffix(strings.TrimPrefix(strings.Join(words, " "), "cron("), ")")
		return "that is AWS's form; " + remedyForAWS(strings.Fields(inner))
	case len(words) != len(fields):
		return ""
	case isAWS(words):
		return "in AWS these six fields end with the year, but here six fields start with seconds; " +
			remedyForAWS(words)
	case words[3] == "?" && countsFromOne(words[5]):
		return "with six fields and a ?, day 1 of the week is Sunday in Quartz but Monday in Spring; " +
			"write the days as names, such as mon-fri"
	}
	return ""
}

// isAWS looks at six fields. AWS requires a ? in one of its day fields, which are the third and the fifth. With
// seconds first those are the hour and the month, where no scheduler asks for one.
func isAWS(words []string) bool {
	inDayField := (words[2] == "?") != (words[4] == "?")
	elsewhere := slices.Contains([]string{words[0], words[1], words[3], words[5]}, "?")
	return inDayField && !elsewhere || year.MatchString(words[5])
}

func remedyForAWS(words []string) string {
	const remedy = "write five fields (minute hour day month weekday)"
	if len(words) != len(fields) || words[5] != "*" {
		return remedy + ", without the year"
	}
	if weekdayNumber.MatchString(words[4]) {
		return remedy + ", with the weekdays as names, since AWS has 1 for Sunday and here it is Monday"
	}
	five := strings.ReplaceAll(strings.Join(words[:5], " "), "?", "*")
	if _, err := Parse(five, ""); err != nil {
		return remedy
	}
	return fmt.Sprintf("write %q for what AWS means, or replace the ? with * if the seconds do come first", five)
}

// countsFromOne reports whether a weekday field could be Quartz's, in which Sunday is 1 and there is no 0,
// and would then stand for other days.
func countsFromOne(text string) bool {
	numbers := weekdayNumber.FindAllStringSubmatch(text, -1)
	hasZero := slices.ContainsFunc(numbers, func(match []string) bool { return match[1] == "0" })
	everyDay := text == "1-7" || text == "1/1" || text == "1,2,3,4,5,6,7"
	return len(numbers) > 0 && !hasZero && !everyDay
}
