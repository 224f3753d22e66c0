package consensusparse

import "time"

// A calendar remembers the latest days of the month, as a document has few.
type calendar [4]struct {
	date     [10]byte
	midnight int64
}

// cutTime reads the two arguments "YYYY-MM-DD HH:MM:SS" at the start of b.
func (c *calendar) cutTime(b []byte) (t time.Time, rest []byte, ok bool) {
	date, rest := cutSized(b, 10)
	clock, rest := cutSized(rest, 8)
	if len(date) != 10 || date[4] != '-' || date[7] != '-' || len(clock) != 8 || clock[2] != ':' || clock[5] != ':' {
		return t, nil, false
	}
	day := &c[int(date[9])%len(c)]
	if day.date != [10]byte(date) {
		year, month, number := 100*twoDigits(date)+twoDigits(date[2:]), time.Month(twoDigits(date[5:])), twoDigits(date[8:])
		midnight := time.Date(year, month, number, 0, 0, 0, 0, time.UTC)
		if year < 1970 || year > 9999 || midnight.Month() != month || midnight.Day() != number {
			return t, nil, false
		}
		day.date, day.midnight = [10]byte(date), midnight.Unix()
	}
	hour, minute, second := twoDigits(clock), twoDigits(clock[3:]), twoDigits(clock[6:])
	return time.Unix(day.midnight+int64(3600*hour+60*minute+second), 0).UTC(), rest, hour <= 23 && minute <= 59 && second <= 60
}

func cutTime(b []byte) (t time.Time, rest []byte, ok bool) { return new(calendar).cutTime(b) }

// twoDigits reads the first two bytes of b. If they are not digits, the number is
// too large for any part of a time.
func twoDigits(b []byte) int {
	if b[0]-'0' > 9 || b[1]-'0' > 9 {
		return 10_000
	}
	return int(b[0]-'0')*10 + int(b[1]-'0')
}

func parseTime(b []byte) (time.Time, error) {
	t, _, ok := cutTime(b)
	if !ok {
		return time.Time{}, malformed("time", b)
	}
	return t, nil
}
