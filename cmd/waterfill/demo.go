package main

import (
	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/demo"
)

func newDemo() *cobra.Command {
	var c demo.Command
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Compare both selectors with real downloads on a private network",
		Long:  demo.Intro,
		Args:  cobra.NoArgs,
		RunE:  c.Run,
	}
	cmd.Flags().IntVarP(&c.Downloads, "downloads", "n", 200, "pages to download under each selector")

	return cmd
}
